use proptest::prelude::*;

use crate::harness::*;

/// A connection past its quick ACKs: one request came, and the reply carried the ACK.
fn in_ping_pong_mode() -> Test {
    let mut t = Test::new().establish("mss=1000");
    let request = t.frame("P. 1 ack=1 len=10");
    t.engine
        .receive([&request[..]], t.now, &mut t.app, |_, _| ());
    t.write(10);
    t.expect(&["P. 1 ack=11 len=10"]);
    t
}

proptest! {
    #[test]
    fn reordered_and_overlapping_segments_make_one_stream(pieces in prop::collection::vec((0u32..5000, 1u32..900), 0..40)) {
        with_each_isn(|t| {
            let mut t = t.establish("sackok");
            let filling = (0..6).rev().map(|piece| (piece * 1000, 1000));
            for (offset, len) in pieces.iter().copied().chain(filling) {
                t.arrive(&format!(". {} ack=1 len={len}", offset + 1));
                t.assert_received(t.app.received.len());
            }
            t.assert_received(6000);
            assert_eq!(t.engine.usage().buffer_bytes, 0);
        });
    }
}

#[test]
fn an_ack_waits_for_a_reply_but_not_for_long() {
    let mut t = in_ping_pong_mode();
    t.exchange("P. 11 ack=11 len=10", &[]);
    t.wait(10 * MS);
    t.write(10);
    t.expect(&["P. 11 ack=21 len=10"]);
    t.exchange("P. 21 ack=21 len=10", &[]);
    t.expect_after(40, &[". 21 ack=31"]);
}

/// A connection whose first request was acknowledged `millis` before the reply was written.
fn answered_after(millis: u32) -> Test {
    let mut t = Test::new().establish("mss=1000");
    t.exchange("P. 1 ack=1 len=10", &[". 1 ack=11"]);
    t.wait(millis * MS);
    t.write(10);
    t.expect(&["P. 1 ack=11 len=10"]);
    t
}

#[test]
fn a_prompt_reply_ends_quick_acks_although_one_has_left_before_it() {
    let mut t = answered_after(1);
    t.exchange("P. 11 ack=11 len=10", &[]);
    t.expect_after(40, &[". 11 ack=21"]);
}

#[test]
fn a_reply_that_no_ack_could_have_waited_for_does_not_end_quick_acks() {
    answered_after(41).exchange("P. 11 ack=11 len=10", &[". 11 ack=21"]);
}

#[test]
fn a_greeting_does_not_end_quick_acks() {
    let mut t = Test::new().establish("mss=1000");
    t.write(10);
    t.expect(&["P. 1 ack=1 len=10"]);
    t.exchange("P. 1 ack=11 len=10", &[". 11 ack=11"]);
}

#[test]
fn keepalive_counts_from_a_segment_whose_ack_was_delayed() {
    let mut t = in_ping_pong_mode();
    t.conn().set_options(SocketOptions {
        keepalive: Some(Keepalive::default()),
        ..SocketOptions::default()
    });
    t.exchange("P. 11 ack=11 len=10", &[]);
    t.expect_after(40, &[". 11 ack=21"]);
    t.expect_after(2 * 3_600_000 - 40, &[". 10 ack=21"]);
}

#[test]
fn every_second_full_segment_is_acknowledged() {
    let mut t = in_ping_pong_mode();
    t.exchange(". 11 ack=11 len=1000", &[]);
    t.exchange(". 1011 ack=11 len=1000", &[". 11 ack=2011"]);
}

#[test]
fn a_batch_gets_one_ack() {
    let mut t = Test::new().establish("");
    let batch: Vec<_> = (0..40)
        .map(|n| t.frame(&format!(". {} ack=1 len=500", 1 + n * 500)))
        .collect();
    t.deliver(&batch);
    t.expect(&[". 1 ack=20001"]);
}

#[test]
fn without_sack_each_segment_beyond_a_gap_gets_a_duplicate_ack() {
    let mut t = Test::new().establish("");
    let batch: Vec<_> = (1..4)
        .map(|n| t.frame(&format!(". {} ack=1 len=500", 1 + n * 500)))
        .collect();
    t.deliver(&batch);
    t.expect(&[". 1 ack=1 sack=-"; 3]);
}

#[test]
fn sack_blocks_are_newest_first() {
    with_each_isn(|t| {
        let mut t = t.establish("sackok");
        t.exchange(". 1001 ack=1 len=500", &[". 1 ack=1 sack=1001:1501"]);
        t.exchange(
            ". 3001 ack=1 len=500",
            &[". 1 ack=1 sack=3001:3501,1001:1501"],
        );
        t.exchange(
            ". 2001 ack=1 len=500",
            &[". 1 ack=1 sack=2001:2501,3001:3501,1001:1501"],
        );
        t.exchange(
            ". 1501 ack=1 len=500",
            &[". 1 ack=1 sack=1001:2501,3001:3501"],
        );
        t.exchange(". 1 ack=1 len=1000", &[". 1 ack=2501 sack=3001:3501"]);
    });
}

#[test]
fn a_duplicate_is_reported_once_as_a_dsack() {
    with_each_isn(|t| {
        let mut t = t.establish("sackok");
        t.exchange(". 1 ack=1 len=500", &[". 1 ack=501 sack=-"]);
        t.exchange(". 1 ack=1 len=500", &[". 1 ack=501 sack=1:501"]);
        t.exchange(". 2001 ack=1 len=1000", &[". 1 ack=501 sack=2001:3001"]);
        t.exchange(
            ". 2001 ack=1 len=500",
            &[". 1 ack=501 sack=2001:2501,2001:3001"],
        );
        t.exchange(
            ". 401 ack=1 len=200",
            &[". 1 ack=601 sack=401:501,2001:3001"],
        );
    });
}

#[test]
fn the_window_reopens_in_useful_steps_and_unprompted() {
    let mut t = Test::new();
    t.options.receive_buffer = Some(4000);
    let mut t = t.establish("mss=1000");
    t.app.is_paused = true;
    t.exchange(". 1 ack=1 len=4000", &[". 1 ack=4001 win=0"]);
    t.conn().consume(999);
    t.exchange(". 4000 ack=1", &[". 1 ack=4001 win=0"]);
    t.conn().consume(1);
    t.expect(&[". 1 ack=4001 win=1000"]);
    t.conn().consume(3000);
    t.expect(&[". 1 ack=4001 win=4000"]);
}

#[test]
fn no_buffer_size_stalls_a_transfer() {
    for (size, scaling) in [65_535, 65_536, 1 << 20]
        .into_iter()
        .flat_map(|size| [(size, ""), (size, "ws=0")])
    {
        let mut t = Test::new();
        t.options.receive_buffer = Some(size);
        let mut t = t.establish(scaling);
        t.app.is_paused = true;
        let mut seq = 1;
        for _ in 0..3 {
            while let window @ 1.. = t.status().receive_window {
                let len = window.min(8000);
                t.arrive(&format!(". {seq} ack=1 len={len}"));
                seq += len;
            }
            t.sent();
            assert!(t.conn().recv(&mut vec![0; 2 << 20]).unwrap() as u32 >= size - 32);
            assert!(t.sent()[0]["win"].parse::<u32>().unwrap() >= 32_768);
        }
    }
}

#[test]
fn the_window_grows_with_what_the_application_takes() {
    for (is_paused, grows) in [(false, true), (true, false)] {
        let mut t = Test::new().establish("ws=7");
        t.app.is_paused = is_paused;
        for segment in 0..12 {
            t.wait(9 * MS);
            t.arrive(&format!(". {} ack=1 len=8000", 1 + segment * 8000));
        }
        assert_eq!(t.status().receive_window > 300_000, grows);
    }
}

#[test]
fn urgent_data_is_delivered_in_line_with_its_mark() {
    let mut t = Test::new().establish("");
    t.app.is_paused = true;
    t.arrive("U. 1 ack=1 len=10 urg=4");
    assert_eq!(
        (t.conn().urgent_remaining(), t.conn().unread().to_vec()),
        (4, stream(1, 10))
    );
    t.arrive("U. 11 ack=1 len=10 urg=60000");
    t.arrive("U. 21 ack=1 len=10 urg=59990");
    assert_eq!(t.app.events, ["connected", "urgent", "urgent"]);
    t.conn().consume(30);
    assert_eq!(t.conn().urgent_remaining(), 59_980);
}
