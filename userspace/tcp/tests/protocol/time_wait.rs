use crate::harness::*;

pub fn in_time_wait(syn: &str, stamp: &str) -> Test {
    let mut t = Test::new().establish(syn);
    t.conn().release();
    t.expect(&["F. 1"]);
    t.exchange(&format!("F. 1 ack=2 {stamp}"), &[". 2 ack=2"]);
    assert_eq!(
        (t.state(), t.engine.usage().connections),
        (State::TimeWait, 0)
    );
    t
}

#[test]
fn time_wait_ignores_resets() {
    let mut t = in_time_wait("", "");
    t.exchange("R 2", &[]);
    assert_eq!(t.state(), State::TimeWait);
}

#[test]
fn time_wait_yields_only_to_a_newer_syn() {
    let mut t = in_time_wait("", "");
    t.exchange("S 0", &[". 2 ack=2"]);
    t.exchange("S 5000", &["S. 131074 ack=5001"]);

    let mut t = in_time_wait("ts=100", "ts=200");
    t.exchange("S 5000 ts=199", &[". 2 ack=2"]);
    t.exchange("S -9 ts=201", &["S. 131074 echo=201"]);
    assert_eq!(t.count(Counter::TimeWaitReused), 1);
}

#[test]
fn timestamps_on_the_new_connection_alone_do_not_keep_old_segments_out() {
    let mut t = in_time_wait("", "");
    t.exchange("S -9 ts=1", &[&format!("S. {}", 2 + (3 << 29))]);
}

#[test]
fn an_active_open_reuses_time_wait_only_when_timestamps_protect_it() {
    for (mut t, is_protected) in [
        (in_time_wait("ts=1", "ts=2"), true),
        (in_time_wait("", ""), false),
    ] {
        assert_eq!(
            t.engine.connect(t.flow, &t.options, t.now),
            Err(OpenError::AddressInUse)
        );
        t.wait(SECOND);
        assert_eq!(
            t.engine.connect(t.flow, &t.options, t.now).is_ok(),
            is_protected
        );
    }
}

#[test]
fn timestamps_that_we_decline_do_not_end_time_wait() {
    let mut t = Test::with(|config| config.timestamps = false).establish("ts=1");
    t.conn().release();
    t.expect(&["F. 1"]);
    t.exchange("F. 1 ack=2", &[". 2 ack=2"]);
    t.exchange("S 0 ts=1", &[". 2 ack=2"]);
    assert_eq!(t.state(), State::TimeWait);
}

#[test]
fn only_an_exact_reset_opens_time_wait_to_an_older_syn() {
    let mut t = in_time_wait("ts=100", "ts=200");
    for reset in ["R 1", "R 3"] {
        t.exchange(reset, &[]);
        t.exchange("S 0 ts=5", &[". 2 ack=2"]);
        t.wait(SECOND);
    }
    t.exchange("R 2", &[]);
    t.exchange("F. 1 ack=2 ts=201", &[". 2 ack=2 echo=201"]);
    let isn = 2 + (3 << 29);
    t.exchange("S 0 ts=5", &[&format!("S. {isn} ack=1")]);
    t.exchange(&format!(". 1 ack={} ts=6", isn + 1), &[]);
    // The old connection's data has the right number and a newer timestamp.
    t.arrive(". 1 ack=1 len=5 ts=150");
    assert_eq!(
        (t.state(), t.dropped(Discard::BadAck)),
        (State::Established, 1)
    );
    t.assert_received(0);
}

#[test]
fn a_syn_that_opens_nothing_leaves_time_wait_alone() {
    for syn in ["SF 5000", "SR 5000", "S. 5000 ack=9"] {
        let mut t = in_time_wait("", "");
        t.arrive(syn);
        assert_eq!(t.state(), State::TimeWait, "{syn}");
    }

    let mut t = Test::with(|config| config.max_connections = 1).establish("");
    t.conn().release();
    t.poll();
    t.arrive("F. 1 ack=2");
    t.sent();
    t.flow.remote_port += 1;
    t.handshake("");
    t.flow.remote_port -= 1;
    t.exchange("S 5000", &[]);
    assert_eq!(t.state(), State::TimeWait);
}

#[test]
fn a_syn_that_meets_an_old_connection_is_repeated_at_once_and_as_it_was() {
    let mut t = Test::with(|config| config.ecn = EcnMode::Request);
    t.options.fast_open = true;
    t.connect();
    t.expect(&["SEW 0 tfo="]);
    t.exchange(". 300 ack=100", &["R 100"]);
    t.expect_after(2, &["SEW 0 tfo="]);
    // Only once, or the two ends would chase each other.
    t.exchange(". 300 ack=100", &["R 100"]);
    t.expect_after(1000, &["S 0"]);
    t.arrive("S. 0 ack=1 mss=1000");
    assert_eq!(t.status().congestion_window, 10_000);
}

#[test]
fn a_client_s_timestamps_rise_from_one_engine_to_the_next() {
    let stamp = |seed, unix_seconds| {
        let mut t = Test::new();
        t.engine = Engine::new(Config::default(), Secrets::from_seed(seed), t.now);
        t.engine.set_connect_timestamp_key(&[7; 16]);
        t.engine.set_wall_clock(unix_seconds * SECOND, t.now);
        t.connect();
        t.sent()[0]["ts"].parse::<u32>().unwrap()
    };
    assert_eq!(stamp(2, 1003).wrapping_sub(stamp(1, 1000)), 3000);
}

#[test]
fn flows_without_a_tcb_can_be_listed() {
    let mut t = in_time_wait("", "");
    let ended = t.flow;
    for port in [1, 2, 3] {
        t.flow.remote_port = port;
        t.arrive("S 0");
    }
    t.arrive("R 1");
    t.wait(2 * SECOND);
    let seconds = |entry: WaitingFlow| entry.time_left.as_secs_f64().round();
    let half_open = t
        .engine
        .half_open_flows(1)
        .map(|entry| (entry.flow.remote_port, entry.retries, seconds(entry)));
    assert_eq!(half_open.collect::<Vec<_>>(), [(2, 1, 1.0)]);
    let time_wait = t
        .engine
        .time_wait_flows(0)
        .map(|entry| (entry.flow, seconds(entry)));
    assert_eq!(time_wait.collect::<Vec<_>>(), [(ended, 58.0)]);
}
