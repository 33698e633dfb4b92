use crate::harness::*;
use crate::time_wait::in_time_wait;

#[test]
fn each_half_closes_on_its_own() {
    let mut t = Test::new().establish("");
    t.write(5);
    t.conn().shutdown();
    t.expect(&["FP. 1 len=5"]);
    assert_eq!(t.conn().send(b"x"), Err(SendError::Shutdown));
    t.arrive(". 1 ack=7 len=300");
    t.wait(3600 * SECOND);
    t.arrive("F. 301 ack=7 len=300");
    t.assert_received(600);
    t.assert_ended(CloseReason::Finished);

    let mut t = Test::new().establish("");
    t.exchange("F. 1 ack=1", &[". 1 ack=2"]);
    assert_eq!(t.conn().recv(&mut [0; 9]), Ok(0));
    t.write(5);
    t.expect(&["P. 1 len=5"]);
    assert_eq!(t.app.events, ["connected", "end"]);
}

#[test]
fn a_lost_fin_is_sent_again_with_the_same_number() {
    for state in [State::FinWait1, State::Closing, State::LastAck] {
        with_each_isn(|t| {
            let mut t = t.establish("");
            if state == State::LastAck {
                t.arrive("F. 1 ack=1");
            }
            t.conn().shutdown();
            t.poll();
            if state == State::Closing {
                t.arrive("F. 1 ack=1");
            }
            t.sent();
            assert_eq!(t.state(), state);
            t.expect_after(300, &["F. 1"]);
            t.expect_after(600, &["F. 1"]);
        });
    }
}

#[test]
fn a_fin_ahead_of_a_gap_waits_for_the_data() {
    let mut t = Test::new().establish("");
    t.exchange("F. 6 ack=1 len=5", &[". 1 ack=1"]);
    assert_eq!(t.state(), State::Established);
    t.exchange(". 1 ack=1 len=5", &[". 1 ack=12"]);
    t.assert_received(10);
    t.arrive(". 12 ack=1 len=5");
    assert_eq!(
        (t.state(), t.dropped(Discard::AfterClose)),
        (State::CloseWait, 1)
    );
}

#[test]
fn data_that_nobody_will_read_resets_the_peer() {
    let mut t = Test::new().establish("");
    t.app.is_paused = true;
    t.exchange(". 1 ack=1 len=5", &[". 1 ack=6"]);
    t.conn().release();
    t.expect(&["R. 1"]);
    t.assert_ended(CloseReason::Aborted);

    let mut t = Test::new().establish("");
    t.conn().release();
    t.expect(&["F. 1"]);
    t.exchange(". 1 ack=2 len=5", &["R. 2"]);
    t.assert_ended(CloseReason::Aborted);
}

#[test]
fn an_orderly_end_waits_until_all_is_read() {
    let mut t = Test::new().establish("");
    t.app.is_paused = true;
    t.conn().shutdown();
    t.poll();
    t.arrive("F. 1 ack=2 len=5");
    assert_eq!((t.state(), t.app.closed), (State::TimeWait, None));
    t.app.is_paused = false;
    t.conn().resume();
    t.assert_ended(CloseReason::Finished);
    t.assert_received(5);
}

#[test]
fn fin_wait_2_has_a_limit_that_the_peer_cannot_extend() {
    let mut t = Test::new().establish("");
    t.conn().release();
    t.expect(&["F. 1"]);
    for _ in 0..2 {
        t.exchange(". 1 ack=2", &[]);
        t.wait(29 * SECOND);
        assert_eq!(t.state(), State::FinWait2);
    }
    t.expect_after(2000, &["R. 2"]);
    t.assert_ended(CloseReason::TimedOut);
}

#[test]
fn time_wait_lasts_two_lifetimes_from_the_last_fin() {
    let mut t = in_time_wait("", "");
    t.wait(50 * SECOND);
    t.exchange("F. 1 ack=2", &[". 2 ack=2"]);
    t.wait(59 * SECOND);
    assert_eq!(t.state(), State::TimeWait);
    t.wait(2 * SECOND);
    assert_eq!(t.engine.usage(), Usage::default());
}

#[test]
fn a_last_ack_and_a_new_syn_may_share_a_batch() {
    let mut t = Test::new().establish("");
    t.arrive("F. 1 ack=1");
    t.conn().release();
    t.sent();
    t.deliver(&[t.frame(". 2 ack=2"), t.frame("S 5000")]);
    t.expect(&["S. 0 ack=5001"]);
}

#[test]
fn acks_stay_acceptable_to_a_peer_whose_zero_window_refused_our_fin() {
    let mut t = Test::new().establish("ws=7");
    t.arrive(". 1 ack=1 win=0");
    t.conn().shutdown();
    t.expect(&["F. 1"]);
    t.exchange(". 1 ack=1 win=0 len=5", &[". 1 ack=6"]);
    t.exchange(". 6 ack=2 win=0 len=5", &[". 2 ack=11"]);
}

#[test]
fn the_last_ack_leaves_once_even_if_the_ring_was_full() {
    for room in [None, Some(0)] {
        let mut t = Test::new().establish("");
        t.write(5);
        t.conn().release();
        t.expect(&["FP. 1 len=5"]);
        t.wire.room = room;
        t.arrive("F. 1 ack=7");
        assert_eq!(t.state(), State::TimeWait);
        t.wire.room = None;
        t.expect(&[". 7 ack=2"]);
    }
}

#[test]
fn closing_now_resets_only_a_peer_that_has_not_acknowledged_the_fin() {
    for (ack, expected) in [(2, &[][..]), (1, &["R. 2"])] {
        let mut t = Test::new().establish("");
        t.conn().shutdown();
        t.expect(&["F. 1"]);
        t.arrive(&format!(". 1 ack={ack}"));
        t.conn().close_now();
        t.expect(expected);
        assert_eq!(t.engine.usage(), Usage::default());
    }
}
