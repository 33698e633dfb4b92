//! Loss recovery. Segments are 1000 bytes, and the round trip is 100 ms.

use crate::harness::*;

/// Writes `len` bytes, sends the first window, and waits a round trip.
fn in_flight(mut t: Test, syn: &str, len: usize) -> Test {
    t.options.congestion = Congestion::NewReno;
    let mut t = t.establish(syn);
    t.write(len);
    assert_eq!(t.sent().len(), (len / 1000).min(10));
    t.wait(RTT);
    t
}

const SACK: &str = "mss=1000 sackok";

#[test]
fn newreno_repairs_two_holes_with_one_reduction() {
    with_each_isn(|t| {
        let mut t = in_flight(t, "mss=1000", 10_000);
        t.exchange(". 1 ack=1", &[]);
        t.exchange(". 1 ack=1", &[]);
        t.exchange(". 1 ack=1", &[". 1 len=1000"]);
        (0..5).for_each(|_| drop(t.exchange(". 1 ack=1", &[])));
        t.exchange(". 1 ack=4001", &[". 4001 len=1000"]);
        t.exchange(". 1 ack=10001", &[]);
        assert_eq!(
            (
                t.status().congestion_window,
                t.count(Counter::FastRecoveries)
            ),
            (5000, 1)
        );
    });
}

#[test]
fn limited_transmit_sends_new_data_on_the_first_two_duplicates() {
    with_each_isn(|t| {
        let mut t = in_flight(t, "mss=1000", 20_000);
        t.exchange(". 1 ack=1", &[". 10001 len=1000"]);
        t.exchange(". 1 ack=1", &[". 11001 len=1000"]);
        t.exchange(". 1 ack=1", &[". 1 len=1000"]);
    });
}

#[test]
fn sack_resends_only_the_holes() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 10_000);
        t.arrive(". 1 ack=1 sack=5001:10001,3001:4001,1001:2001");
        assert_eq!(t.sent_numbers(), [1, 2001, 4001]);
        t.wait(RTT);
        t.exchange(". 1 ack=10001", &[]);
        assert_eq!(
            (t.status().phase, t.status().congestion_window),
            (Phase::Open, 5000)
        );
    });
}

#[test]
fn prr_spreads_the_reduction_over_the_round_trip() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 30_000);
        let sent = (2..=12).map(|segments| {
            t.wait(MS);
            t.arrive(&format!(". 1 ack=1 sack=1001:{}", segments * 1000 + 1));
            t.sent().len()
        });
        // Two by limited transmit; 5 for every 12 until the pipe is down to 5; then one for one.
        assert_eq!(sent.collect::<Vec<_>>(), [1, 1, 1, 0, 1, 0, 1, 0, 0, 1, 1]);
    });
}

#[test]
fn rack_waits_a_quarter_of_a_round_trip_for_reordering() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 3000);
        t.exchange(". 1 ack=1 sack=1001:2001", &[]);
        t.expect_after(25, &[". 1 len=1000"]);
    });
}

#[test]
fn once_reordering_is_seen_three_sacks_are_not_proof_of_loss() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 10_000);
        t.exchange(". 1 ack=1 sack=1001:2001", &[]);
        t.exchange(". 1 ack=2001", &[]);
        t.exchange(". 1 ack=2001 sack=3001:9001", &[]);
        t.wait(20 * MS);
        t.exchange(". 1 ack=10001", &[]);
        assert_eq!(t.status().retransmissions, 0);
    });
}

#[test]
fn rack_notices_a_lost_retransmission() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 10_000);
        t.exchange(
            ". 1 ack=1 sack=2001:10001",
            &[". 1 len=1000", ". 1001 len=1000"],
        );
        t.wait(RTT);
        t.exchange(". 1 ack=1 sack=1001:10001", &[". 1 len=1000"]);
        assert_eq!(t.count(Counter::Timeouts), 0);
    });
}

#[test]
fn a_probe_turns_a_lost_tail_into_fast_recovery() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 5000);
        t.exchange(". 1 ack=2001", &[]);
        t.expect_after(202, &["P. 4001 len=1000"]);
        t.wait(RTT);
        t.exchange(". 1 ack=2001 sack=4001:5001", &[". 2001 len=1000"]);
        t.wait(RTT);
        t.exchange(". 1 ack=3001 sack=4001:5001", &[". 3001 len=1000"]);
        assert_eq!(
            (t.count(Counter::LossProbes), t.count(Counter::Timeouts)),
            (1, 0)
        );
    });
}

#[test]
fn a_probe_prefers_new_data_and_is_followed_by_the_timeout() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 12_000);
        t.expect_after(102, &[". 10001 len=1000"]);
        t.expect_after(300, &[". 1 len=1000"]);
    });
}

#[test]
fn a_loss_that_a_probe_repaired_still_reduces_the_window() {
    for (answer, is_reduced) in [("", true), ("sack=1001:2001", false)] {
        let mut t = in_flight(Test::new(), SACK, 2000);
        t.expect_eventually(&["P. 1001 len=1000"]);
        t.arrive(&format!(". 1 ack=2001 {answer}"));
        t.write(1000);
        t.wait(RTT);
        t.arrive(". 1 ack=3001");
        assert_eq!(t.status().slow_start_threshold.is_some(), is_reduced);
    }
}

#[test]
fn a_plain_duplicate_ack_shows_that_a_probe_was_needless() {
    let mut t = in_flight(Test::new(), SACK, 2000);
    t.expect_eventually(&["P. 1001 len=1000"]);
    t.arrive(". 1 ack=2001");
    t.arrive(". 1 ack=2001");
    t.write(1000);
    t.wait(RTT);
    t.arrive(". 1 ack=3001");
    assert_eq!(t.status().slow_start_threshold, None);
}

#[test]
fn the_fast_path_resumes_after_a_timeout() {
    for syn in [SACK, "mss=1000"] {
        let mut t = in_flight(Test::new(), syn, 1000);
        while t.count(Counter::Timeouts) == 0 {
            t.expect_eventually(&["P. 1 len=1000"]);
        }
        let mut predicted = 0;
        for ack in [1001, 1101, 1201] {
            predicted = t.count(Counter::Predicted);
            t.arrive(&format!(". 1 ack={ack}"));
            t.write(100);
            t.wait(RTT);
        }
        assert_eq!(t.count(Counter::Predicted), predicted + 1, "{syn}");
    }
}

#[test]
fn a_timeout_restarts_from_one_segment() {
    with_each_isn(|t| {
        let mut t = in_flight(t, "mss=1000", 10_000);
        t.expect_after(200, &[". 1 len=1000"]);
        assert_eq!(t.status().slow_start_threshold, Some(5000));
        t.exchange(". 1 ack=1001", &[". 1001 len=1000", ". 2001 len=1000"]);
        (0..3).for_each(|_| drop(t.exchange(". 1 ack=1001", &[])));
    });
}

#[test]
fn a_peer_that_discards_sacked_data_gets_it_again() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 4000);
        t.exchange(". 1 ack=1 sack=1001:4001", &[". 1 len=1000"]);
        t.wait(RTT);
        t.exchange(". 1 ack=1001", &[]);
        t.expect_eventually(&[". 1001 len=1000"]);
    });
}

#[test]
fn a_dsack_undoes_a_needless_reduction() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 10_000);
        t.exchange(". 1 ack=1 sack=1001:4001", &[". 1 len=1000"]);
        t.arrive(". 1 ack=10001");
        assert_eq!(t.status().congestion_window, 5000);
        t.arrive(". 1 ack=10001 sack=1:1001");
        assert_eq!(
            (
                t.status().congestion_window,
                t.status().slow_start_threshold
            ),
            (10_000, None)
        );
    });
}

#[test]
fn an_old_echo_undoes_a_needless_timeout() {
    with_each_isn(|t| {
        let mut t = t.establish("mss=1012 ts=1");
        t.write(10_000);
        let original = t.sent()[0]["ts"].clone();
        t.expect_after(300, &[". 1 len=1000"]);
        t.exchange(&format!(". 1 ack=1001 ts=2 echo={original}"), &[]);
        assert!(t.status().congestion_window >= 10_000);
        assert_eq!((t.count(Counter::Undos), t.status().lost), (1, 0));
    });
}

#[test]
fn sack_blocks_outside_the_flight_are_ignored() {
    with_each_isn(|t| {
        let mut t = in_flight(t, SACK, 5000);
        t.exchange(". 1 ack=1 sack=1001:5002,4001:1001,2147483649:2001", &[]);
        assert_eq!(t.status().sacked, 0);
    });
}
