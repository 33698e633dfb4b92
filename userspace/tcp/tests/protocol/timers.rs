use crate::harness::*;

#[test]
fn the_timeout_follows_rfc_6298() {
    let mut t = Test::new().establish("");
    assert_eq!((t.status().rtt, t.status().rto), (Some(RTT), 300 * MS));
    t.write(1);
    t.wait(260 * MS);
    t.arrive(". 1 ack=2");
    // SRTT = 7/8 × 100 + 1/8 × 260, and RTTVAR = 3/4 × 50 + 1/4 × 160.
    assert_eq!((t.status().rtt, t.status().rto), (Some(120 * MS), 430 * MS));
}

#[test]
fn the_timeout_is_at_least_200_ms() {
    let mut t = Test::new();
    t.listen();
    t.arrive("S 0");
    t.arrive(". 1 ack=1");
    t.write(1);
    t.sent();
    t.expect_after(200, &["P. 1 len=1"]);
}

#[test]
fn the_timeout_backs_off_and_a_retransmission_is_not_timed() {
    with_each_isn(|t| {
        let mut t = t.establish("");
        t.write(1);
        t.sent();
        for millis in [300, 600, 1200] {
            t.expect_after(millis, &["P. 1 len=1"]);
        }
        assert_eq!(t.status().soft_error, Some(SoftError::Retransmitting));
        t.arrive(". 1 ack=2");
        let status = t.status();
        assert_eq!(
            (status.rtt, status.rto, status.soft_error),
            (Some(RTT), 2400 * MS, None)
        );
    });
}

#[test]
fn a_timestamp_times_a_retransmission() {
    let mut t = Test::new().establish("ts=1");
    t.write(1);
    t.sent();
    let stamp = t.expect_after(300, &["P. 1 len=1"])[0]["ts"].clone();
    t.wait(180 * MS);
    t.arrive(&format!(". 1 ack=2 ts=2 echo={stamp}"));
    assert_eq!(t.status().rtt, Some(110 * MS));
}

#[test]
fn retransmission_ends_at_the_default_limit_or_the_user_timeout() {
    for (timeout, limit) in [(None, 900 * SECOND), (Some(SECOND / 4), SECOND / 4)] {
        let mut t = Test::new();
        t.options.user_timeout = timeout;
        let mut t = t.establish("");
        t.wait(5 * SECOND);
        t.write(1);
        t.wait(limit - MS);
        assert_eq!(t.state(), State::Established);
        t.wait(2 * MS);
        t.assert_ended(CloseReason::TimedOut);
    }
}

#[test]
fn keepalive_is_off_by_default_and_waits_two_hours_when_on() {
    let mut t = Test::new().establish("");
    t.expect_after(3 * 3_600_000, &[]);
    t.arrive(". 1 ack=1");
    t.conn().set_options(SocketOptions {
        keepalive: Some(Keepalive::default()),
        ..SocketOptions::default()
    });
    t.expect_after(2 * 3_600_000, &[". 0"]);
}

#[test]
fn keepalive_probes_only_an_idle_peer_and_allows_for_loss() {
    let mut t = Test::new();
    t.options.keepalive = Some(Keepalive {
        idle: 10 * SECOND,
        interval: SECOND,
        probes: 3,
    });
    let mut t = t.establish("");
    t.write(1);
    t.wait(15 * SECOND);
    assert_eq!(t.count(Counter::KeepaliveProbes), 0);
    t.sent();
    t.arrive(". 1 ack=2");
    t.expect_after(10_000, &[". 1"]);
    t.expect_after(1000, &[". 1"]);
    t.arrive(". 1 ack=2");
    for millis in [10_000, 1000, 1000] {
        t.expect_after(millis, &[". 1"]);
    }
    t.expect_after(1000, &["R. 2"]);
    t.assert_ended(CloseReason::TimedOut);
}

#[test]
fn the_application_s_timer_fires_once_at_its_last_setting() {
    let mut t = Test::new().establish("");
    for seconds in [1, 5] {
        let at = t.now + seconds * SECOND;
        t.conn().set_timer(Some(at));
        t.poll();
    }
    t.wait(5 * SECOND - MS);
    assert_eq!(t.app.events, ["connected"]);
    t.wait(60 * SECOND);
    assert_eq!(t.app.events, ["connected", "timer"]);
}

#[test]
fn an_idle_connection_holds_no_buffer_and_no_timer() {
    let mut t = Test::new().establish("");
    t.write(100);
    t.poll();
    t.arrive(". 1 ack=101 len=100");
    t.wait(SECOND);
    assert_eq!(
        t.engine.usage(),
        Usage {
            connections: 1,
            ..Usage::default()
        }
    );
}
