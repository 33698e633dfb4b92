use crate::harness::*;

#[test]
fn the_last_segment_is_pushed_at_once() {
    let mut t = Test::new().establish("mss=1000");
    t.write(2001);
    t.expect(&[". 1 len=1000", ". 1001 len=1000", "P. 2001 len=1"]);
}

#[test]
fn shared_and_copied_bytes_make_one_stream_and_are_let_go_when_acknowledged() {
    let mut t = Test::new().establish("mss=1000");
    let shared = bytes::Bytes::from(stream(4, 1500));
    t.write(3);
    assert_eq!(t.conn().send_shared(&shared), Ok(1500));
    t.written += 1500;
    t.write(3);
    t.expect(&[". 1 len=1000", "P. 1001 len=506"]);
    assert!(!shared.is_unique());
    t.arrive(". 1 ack=1507");
    assert!(shared.is_unique());
}

#[test]
fn nagle_holds_a_second_short_segment_unless_turned_off() {
    let mut t = Test::new();
    t.options.nodelay = false;
    let mut t = t.establish("");
    t.write(1);
    t.expect(&["P. 1 len=1"]);
    t.write(1);
    t.expect(&[]);
    t.write(1);
    t.exchange(". 1 ack=2", &["P. 2 len=2"]);
    t.write(1);
    t.expect(&[]);
    t.conn().set_options(SocketOptions::default());
    t.expect(&["P. 4 len=1"]);
}

#[test]
fn a_silly_window_is_used_only_after_a_timeout() {
    let mut t = Test::new().establish("mss=1000 win=2100");
    t.write(5000);
    assert_eq!(t.sent_numbers(), [1, 1001]);
    t.wait(RTT);
    t.exchange(". 1 ack=2001 win=100", &[]);
    t.expect_after(300, &[". 2001 len=100"]);
}

#[test]
fn a_closed_window_is_probed_for_as_long_as_the_peer_answers() {
    let mut t = Test::new().establish("win=0");
    t.write(10);
    for millis in [300, 600, 1200, 2400] {
        t.expect_after(millis, &[". 0"]);
        t.exchange(". 1 ack=1 win=0", &[]);
    }
    for _ in 0..40 {
        assert!(t.expect_eventually(&[". 0"]) < 121 * SECOND);
        t.exchange(". 1 ack=1 win=0", &[]);
    }
    t.exchange(". 1 ack=1 win=1000", &["P. 1 len=10"]);
}

#[test]
fn a_peer_that_ignores_probes_is_given_up() {
    let mut t = Test::new().establish("win=0");
    t.write(10);
    t.wait(901 * SECOND);
    t.assert_ended(CloseReason::TimedOut);
}

#[test]
fn a_window_that_shrinks_below_the_flight_is_survived() {
    with_each_isn(|t| {
        let mut t = t.establish("mss=1000");
        t.write(3000);
        assert_eq!(t.sent().len(), 3);
        t.wait(RTT);
        t.exchange(". 1 ack=1001 win=500", &[]);
        t.expect_eventually(&[". 1001 len=500"]);
        t.exchange(". 1 ack=1501 win=0", &[]);
        t.expect_eventually(&[". 1500"]);
        t.exchange(". 1 ack=1501 win=5000", &[". 1501 len=1000"]);
        t.exchange(". 1 ack=2501", &["P. 2501 len=500"]);
        t.exchange(". 1 ack=3001", &[]);
        assert_eq!(t.status().send_queue, 0);
    });
}

#[test]
fn two_ends_that_never_read_fall_to_the_probe_rate() {
    let mut t = Test {
        flow: flow("192.0.2.1:80", "192.0.2.1:80"),
        ..Test::new()
    };
    t.options.receive_buffer = Some(4096);
    t.app.is_paused = true;
    t.connect();
    t.write(20_000);
    let mut per_minute = [0; 10];
    for step in 0..6000 {
        t.wait(RTT);
        let frames = std::mem::take(&mut t.wire.frames);
        per_minute[step / 600] += frames.len();
        t.deliver(&frames);
    }
    assert!(
        per_minute[2..].iter().all(|&frames| frames <= 2),
        "{per_minute:?}"
    );
    assert_eq!((t.state(), t.status().unread), (State::Established, 4096));
}

#[test]
fn a_hundred_queued_segments_leave_before_any_timeout() {
    let mut t = Test::new();
    t.listen();
    for _ in 0..10 {
        t.flow.remote_port += 1;
        t.handshake("mss=1000");
    }
    t.wire.room = Some(0);
    for id in t.engine.ids(0).collect::<Vec<_>>() {
        t.engine
            .connection(id, t.now)
            .unwrap()
            .send(&stream(1, 10_000))
            .unwrap();
    }
    t.expect(&[]);
    assert_eq!(t.engine.next_deadline(), Some(t.now));
    t.wire.room = None;
    assert_eq!(t.sent().len(), 100);
}

#[test]
fn a_full_send_buffer_is_followed_by_writable() {
    let mut t = Test::new();
    t.options.send_buffer = Some(6000);
    let mut t = t.establish("mss=1000");
    assert_eq!(
        (
            t.conn().send_room(),
            t.try_write(9000),
            t.conn().send_room()
        ),
        (6000, 6000, 0)
    );
    t.poll();
    t.arrive(". 1 ack=1001");
    assert_eq!(t.app.events, ["connected"]);
    t.arrive(". 1 ack=2001");
    assert_eq!(t.app.events, ["connected", "writable"]);
}

#[test]
fn the_urgent_pointer_names_the_byte_after_any_amount_of_urgent_data() {
    let mut t = Test::new();
    t.options.send_buffer = Some(1 << 20);
    let mut t = t.establish("mss=1000 win=1000");
    assert_eq!(t.conn().send_urgent(&stream(1, 66_000)), Ok(66_000));
    t.expect(&["U. 1 len=1000 urg=65535"]);
    t.exchange(". 1 ack=1001 win=1000", &["U. 1001 len=1000 urg=65000"]);
}

#[test]
fn dscp_and_ttl_are_the_application_s_choice() {
    let mut t = Test::new();
    (t.options.dscp, t.options.hop_limit) = (46, Some(9));
    t.listen();
    t.exchange("S 0", &["S. 0 tos=184 ttl=9"]);
    t.exchange(". 1 ack=1 len=1", &[". 1 tos=184 ttl=9"]);
}

#[test]
fn data_and_handshakes_share_a_link_that_is_too_slow_for_either() {
    let mut t = Test::new().establish("mss=1000");
    t.write(10_000);
    let mut sent = Vec::new();
    for _ in 0..4 {
        t.wire.room = Some(0);
        for _ in 0..3 {
            t.flow.remote_port += 1;
            t.arrive("S 0");
        }
        t.wire.room = Some(2);
        sent.extend(t.sent());
    }
    let data = sent.iter().filter(|fields| fields["len"] == "1000").count();
    assert_eq!((data, sent.len()), (4, 8));
}

#[test]
fn an_ack_of_part_of_the_flight_is_predicted_and_a_duplicate_is_not() {
    let mut t = Test::new().establish("mss=1000 sackok");
    t.write(5000);
    t.sent();
    let before = t.count(Counter::Predicted);
    for (ack, predicted, in_flight) in [
        (2001, 1, 3000),
        (2001, 1, 3000),
        (5002, 1, 3000),
        (4001, 2, 1000),
    ] {
        t.arrive(&format!(". 1 ack={ack}"));
        assert_eq!(t.count(Counter::Predicted) - before, predicted, "{ack}");
        assert_eq!(
            (t.status().in_flight, t.status().send_queue),
            (in_flight, in_flight)
        );
    }
}
