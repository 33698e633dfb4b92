//! What a connection keeps when it gives its flight back, and what idling takes away.

use crate::harness::*;

const PAUSE: Duration = Duration::from_secs(10);

fn sacking() -> Test {
    Test::new().establish("mss=1000 sackok ws=7")
}

fn segments(t: &Test) -> u32 {
    t.status().congestion_window / 1000
}

/// Sends `len` bytes, and acknowledges each flight whole after a round trip.
fn transfer(t: &mut Test, len: usize) {
    t.write(len);
    while t.status().send_queue > 0 {
        t.sent();
        t.wait(RTT);
        let status = t.status();
        t.arrive(&format!(
            ". 1 ack={}",
            t.written - status.send_queue + status.in_flight
        ));
    }
}

fn with_a_window_of_80() -> Test {
    let mut t = sacking();
    for len in [10_000, 20_000, 40_000] {
        transfer(&mut t, len);
    }
    assert_eq!(segments(&t), 80);
    t
}

#[test]
fn each_idle_timeout_halves_the_window_and_the_last_frees_the_flight() {
    let mut t = with_a_window_of_80();
    let rto = t.status().rto;
    t.wait(rto / 2);
    for expected in [80, 40, 20, 10, 10] {
        assert_eq!(segments(&t), expected);
        t.wait(rto);
        assert_eq!(t.engine.usage().buffer_bytes, 0);
    }
    assert_eq!(t.engine.usage().timers, 0);
}

#[test]
fn a_closed_window_counts_as_idling() {
    let mut t = with_a_window_of_80();
    t.arrive(". 1 ack=70001 win=0");
    t.write(60_000);
    t.wait(PAUSE);
    t.sent();
    t.arrive(". 1 ack=70001");
    assert_eq!(t.sent().len(), 10);
}

#[test]
fn a_window_in_light_use_decays_to_what_is_used() {
    let mut t = with_a_window_of_80();
    for _ in 0..40 {
        transfer(&mut t, 15_000);
    }
    assert!((15..45).contains(&segments(&t)), "{}", segments(&t));
    for _ in 0..40 {
        transfer(&mut t, 10);
    }
    assert_eq!(segments(&t), 10);
}

#[test]
fn a_path_that_reorders_is_remembered() {
    let mut t = sacking();
    t.write(2000);
    t.sent();
    t.wait(RTT);
    t.arrive(". 1 ack=1 sack=1001:2001");
    t.arrive(". 1 ack=2001");
    t.wait(PAUSE);
    t.write(5000);
    t.sent();
    t.wait(RTT);
    t.exchange(". 1 ack=2001 sack=3001:7001", &[]);
    t.expect_after(25, &[". 2001 len=1000"]);
}

fn probed() -> Test {
    let mut t = sacking();
    t.write(100);
    t.sent();
    t.expect_eventually(&["P. 1 len=100"]);
    t.wait(RTT);
    t.arrive(". 1 ack=101");
    t.wait(PAUSE);
    t
}

#[test]
fn the_outcome_of_a_probe_is_evaluated_after_the_pause() {
    let mut t = probed();
    transfer(&mut t, 100);
    assert_eq!(
        (t.status().slow_start_threshold, segments(&t)),
        (Some(7000), 7)
    );

    let mut t = probed();
    t.arrive(". 1 ack=101 sack=1:101");
    transfer(&mut t, 100);
    assert_eq!((t.status().slow_start_threshold, segments(&t)), (None, 10));
}

#[test]
fn a_backed_off_timeout_stands_until_an_ack_can_be_timed() {
    let mut t = Test::new().establish("mss=1000");
    let rto = t.status().rto;
    t.write(100);
    t.wait(rto + RTT);
    t.arrive(". 1 ack=101");
    t.wait(PAUSE);
    assert_eq!(t.status().rto, 2 * rto);
    transfer(&mut t, 100);
    assert!(t.status().rto <= rto);
}

#[test]
fn progress_limits_a_long_back_off() {
    let mut t = Test::new().establish("");
    let rto = t.status().rto;
    t.write(100);
    t.wait(200 * SECOND);
    t.arrive(". 1 ack=101");
    assert_eq!(t.status().rto, 16 * rto);
}

#[test]
fn a_mark_reduces_the_window_once_however_long_the_peer_echoes_it() {
    let mut t = Test::new();
    t.listen();
    t.exchange("SEW 0 mss=1000", &["SE. 0"]);
    t.wait(RTT);
    t.arrive(". 1 ack=1");
    t.write(100);
    t.sent();
    t.arrive("E. 1 ack=101");
    assert_eq!(segments(&t), 7);
    t.wait(PAUSE);
    t.exchange("E. 1 ack=101 len=5", &[". 101"]);
    t.write(100);
    t.expect(&["PW. 101 len=100"]);
    t.arrive("E. 6 ack=101 len=5");
    t.arrive(". 11 ack=201");
    assert_eq!((segments(&t), t.count(Counter::EcnReductions)), (7, 1));
    t.write(100);
    t.sent();
    t.arrive("E. 11 ack=301");
    assert_eq!(t.count(Counter::EcnReductions), 2);
}

#[test]
fn cubic_climbs_back_to_the_window_of_its_last_loss() {
    let mut t = with_a_window_of_80();
    t.write(4000);
    t.sent();
    t.wait(RTT);
    t.arrive(". 1 ack=70001 sack=71001:74001");
    t.arrive(". 1 ack=74001");
    assert_eq!(segments(&t), 56);
    t.wait(PAUSE);
    for _ in 0..25 {
        let window = t.status().congestion_window;
        transfer(&mut t, window as usize);
    }
    // A curve that began afresh would be flat at 56, and leave the growth to Reno's rule.
    assert!((77..=81).contains(&segments(&t)), "{}", segments(&t));
}

#[test]
fn a_timeout_after_progress_lowers_the_threshold_again() {
    let mut t = Test::new().establish("mss=1000");
    t.write(10_000);
    t.sent();
    t.expect_eventually(&[". 1 len=1000"]);
    t.expect_eventually(&[". 1 len=1000"]);
    assert_eq!(t.status().slow_start_threshold, Some(7000));
    t.arrive(". 1 ack=1001");
    t.sent();
    t.expect_eventually(&[". 1001 len=1000"]);
    assert_eq!(t.status().slow_start_threshold, Some(2000));
}

#[test]
fn under_bbr_short_replies_take_the_fast_path_and_make_no_model() {
    let mut t = Test::new();
    t.options.congestion = Congestion::Bbr;
    let mut t = t.establish("mss=1000 sackok");
    let before = t.count(Counter::Predicted);
    for _ in 0..10 {
        transfer(&mut t, 100);
    }
    assert_eq!(
        (t.count(Counter::Predicted) - before, t.status().model),
        (10, None)
    );
    transfer(&mut t, 5000);
    assert_eq!(t.status().model.map(|model| model.state), Some("Startup"));
    t.wait(PAUSE);
    assert_eq!((t.status().model, t.engine.usage().timers), (None, 0));
}

/// A connection among so many others that their flights would not stay in the cache.
fn among_many() -> Test {
    let mut t = Test::new();
    t.listen();
    for port in 1..=2048 {
        t.flow.remote_port = port;
        t.arrive("S 0");
        t.arrive(". 1 ack=1");
    }
    t.sent();
    t.flow.remote_port = 40_000;
    t.handshake("mss=1000 sackok ws=7");
    t
}

#[test]
fn among_many_connections_the_ack_of_a_short_reply_frees_the_flight_and_its_timer() {
    let mut few = sacking();
    transfer(&mut few, 100);
    assert!(few.engine.usage().buffer_bytes > 0);

    let mut t = among_many();
    transfer(&mut t, 100);
    let usage = t.engine.usage();
    assert_eq!((usage.buffer_bytes, usage.timers), (0, 0));

    // The application's timer still runs, and the next reply is still repeated if it is lost.
    let at = t.now + PAUSE;
    t.conn().set_timer(Some(at));
    transfer(&mut t, 100);
    t.wait(PAUSE);
    assert_eq!(t.app.events.last(), Some(&"timer"));
    t.write(100);
    t.expect(&["P. 201 len=100"]);
    t.expect_eventually(&["P. 201 len=100"]);
}

#[test]
fn among_many_connections_a_flight_that_saw_loss_or_growth_still_waits_for_its_timer() {
    let mut t = among_many();
    t.write(100);
    t.sent();
    t.expect_eventually(&["P. 1 len=100"]);
    t.arrive(". 1 ack=101");
    assert!(t.engine.usage().buffer_bytes > 0);

    let mut t = among_many();
    transfer(&mut t, 10_000);
    assert_eq!(segments(&t), 20);
    t.wait(PAUSE);
    assert_eq!((segments(&t), t.engine.usage().buffer_bytes), (10, 0));
}
