//! The first round trip and the first window, after retransmissions in the handshake.

use crate::harness::*;

/// A half-open entry whose SYN-ACK has left three times, and the timestamp of each.
fn repeated_twice() -> (Test, Vec<String>) {
    let mut t = Test::new();
    t.listen();
    t.wait(MS * 9 / 10);
    t.arrive("S 0 mss=1012 ts=1");
    t.wait(3 * SECOND + RTT + MS / 5);
    let stamps = t.sent().iter().map(|sent| sent["ts"].clone()).collect();
    (t, stamps)
}

#[test]
fn an_echo_says_which_syn_ack_arrived() {
    for (index, millis, window, lost) in [(0, 3101, 10_000, 0), (2, 100, 1000, 2)] {
        let (mut t, stamps) = repeated_twice();
        t.arrive(&format!(". 1 ack=1 ts=2 echo={}", stamps[index]));
        let status = t.status();
        assert!(status.rtt.unwrap().abs_diff(millis * MS) <= MS);
        assert_eq!(
            (status.congestion_window, status.retransmissions),
            (window, lost)
        );
    }
}

#[test]
fn without_a_sample_a_lost_reply_is_probed_and_keeps_its_window() {
    let mut t = Test::new();
    t.listen();
    for _ in 0..2 {
        t.exchange("S 0 mss=1000 sackok", &["S. 0"]);
    }
    t.arrive(". 1 ack=1");
    assert_eq!(t.status().rtt, None);
    t.write(2000);
    t.sent();
    t.expect_after(1000, &["P. 1001 len=1000"]);
    assert_eq!(t.status().congestion_window, 10_000);
}

#[test]
fn a_cookie_is_timed_only_by_an_echo_that_can_be_ours() {
    for (skew, rtt) in [(0, Some(RTT)), (500, None), (-60_000, None)] {
        let mut t = Test::with(|config| config.syn_cookies = SynCookies::Always);
        t.listen();
        t.arrive("S 0 ts=1");
        let syn_ack = t.sent().remove(0);
        t.origins.0 = Seq(syn_ack["seq"].parse().unwrap());
        t.wait(RTT);
        let echo = syn_ack["ts"].parse::<i64>().unwrap() + skew;
        t.arrive(&format!(". 1 ack=1 ts=2 echo={echo}"));
        assert_eq!(t.status().rtt, rtt);
    }
}

#[test]
fn an_undeliverable_syn_ack_is_not_repeated() {
    let mut t = Test::new();
    t.listen();
    t.arrive("S 0");
    t.icmp(1, IcmpKind::Unreachable);
    t.icmp(0, IcmpKind::TooBig { mtu: 1280 });
    assert_eq!(t.state(), State::SynReceived);
    t.icmp(0, IcmpKind::Unreachable);
    assert_eq!(t.engine.usage(), Usage::default());
}
