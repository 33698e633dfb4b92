//! Which segments are taken (RFC 9293 §3.10.7.4, first step; RFC 7323 §5).

use crate::harness::*;

/// A receiver whose window is 1024, or zero from 1025 on if `is_full`, with 10 bytes in flight.
fn receiver(mut t: Test, is_full: bool) -> Test {
    t.options.receive_buffer = Some(1024);
    let mut t = t.establish("");
    t.app.is_paused = true;
    if is_full {
        t.exchange(". 1 ack=1 len=1024", &[". 1 ack=1025 win=0"]);
    }
    t.write(10);
    t.expect(&["P. 1 len=10"]);
    t
}

#[test]
fn an_empty_segment_and_a_closed_window() {
    with_each_isn(|t| {
        let mut t = receiver(t, true);
        t.exchange(". 1026 ack=11", &[". 11 ack=1025"]);
        assert_eq!(t.status().in_flight, 10);
        t.exchange(". 1025 ack=11", &[]);
        assert_eq!(t.status().in_flight, 0);
    });
}

#[test]
fn an_empty_segment_and_an_open_window() {
    with_each_isn(|t| {
        let mut t = receiver(t, false);
        t.exchange(". 0 ack=11", &[". 11 ack=1"]);
        t.arrive(". 1026 ack=11");
        assert_eq!(
            (t.status().in_flight, t.dropped(Discard::OutOfWindow)),
            (10, 2)
        );
        t.exchange(". 1024 ack=11", &[]);
        assert_eq!(t.status().in_flight, 0);
    });
}

#[test]
fn data_and_a_closed_window() {
    with_each_isn(|t| {
        let mut t = receiver(t, true);
        t.exchange("U. 1025 ack=11 len=5 urg=5", &[". 11 ack=1025 win=0"]);
        assert_eq!((t.status().unread, t.status().in_flight), (1024, 0));
        assert_eq!(t.conn().urgent_remaining(), 1029);
        t.exchange("R 1025 len=5", &[]);
        t.assert_ended(CloseReason::Reset);
    });
}

#[test]
fn data_and_an_open_window() {
    with_each_isn(|t| {
        let mut t = receiver(t, false);
        t.exchange(". 1025 ack=1 len=5", &[". 11 ack=1"]);
        t.exchange(". 1 ack=1 len=100", &[". 11 ack=101"]);
        t.exchange(". 1 ack=1 len=100", &[". 11 ack=101"]);
        t.exchange("F. 51 ack=1 len=1400", &[". 11 ack=1025 win=0"]);
        assert_eq!(
            (t.conn().unread().to_vec(), t.state()),
            (stream(1, 1024), State::Established)
        );
        assert_eq!(
            (
                t.dropped(Discard::OutOfWindow),
                t.dropped(Discard::Duplicate)
            ),
            (1, 1)
        );
    });
}

#[test]
fn link_padding_is_not_data() {
    let mut t = Test::new().establish("");
    assert_eq!(t.frame(". 1 ack=1")[54..], [0xaa; 6]);
    t.exchange(". 1 ack=1", &[]);
    t.exchange(". 1 ack=1 len=1", &[". 1 ack=2"]);
    t.assert_received(1);
}

#[test]
fn a_segment_with_a_bad_checksum_or_no_ack_is_dropped() {
    let mut t = Test::new().establish("");
    let mut frame = t.frame(". 1 ack=1 len=20");
    frame[70] ^= 1;
    t.deliver(&[frame]);
    t.exchange("P 1 len=20", &[]);
    t.assert_received(0);
    assert_eq!(
        (t.dropped(Discard::Checksum), t.dropped(Discard::BadFlags)),
        (1, 1)
    );
}

#[test]
fn old_timestamps_are_refused_until_they_have_expired() {
    let mut t = Test::new().establish("ts=-5");
    t.exchange(". 1 ack=1 len=1 ts=5", &[". 1 ack=2 echo=5"]);
    t.exchange(". 2 ack=1 len=1 ts=4", &[". 1 ack=2 echo=5"]);
    assert_eq!(t.dropped(Discard::OldTimestamp), 1);
    t.wait(25 * 86_400 * SECOND);
    t.exchange(". 2 ack=1 len=1 ts=4", &[". 1 ack=3 echo=4"]);
}

#[test]
fn only_the_oldest_unacknowledged_segment_is_echoed() {
    let mut t = Test::new().establish("ts=1");
    t.exchange(". 1 ack=999 len=1 ts=90000", &[". 1 ack=1 echo=1"]);
    t.deliver(&[
        t.frame(". 1 ack=1 len=1 ts=2"),
        t.frame(". 2 ack=1 len=1 ts=3"),
    ]);
    t.expect(&[". 1 ack=3 echo=2"]);
    t.exchange(". 4 ack=1 len=1 ts=5", &[". 1 ack=3 echo=2"]);
    t.exchange(". 3 ack=1 len=1 ts=6", &[". 1 ack=5 echo=6"]);
}

#[test]
fn requests_in_order_take_the_predicted_path() {
    let mut t = Test::new().establish("ts=1 sackok");
    let before = t.count(Counter::Predicted);
    for round in 0..5 {
        t.arrive(&format!("P. {0} ack={0} len=10 ts=2", 1 + 10 * round));
        t.write(10);
        t.poll();
    }
    assert_eq!(t.count(Counter::Predicted) - before, 5);
}
