use crate::harness::*;

fn listening() -> Test {
    let mut t = Test::new();
    t.listen();
    t
}

#[test]
fn only_offered_options_are_answered() {
    listening().exchange("S 0", &["S. 0 mss=1460 ws=- sackok=- ts=- tfo=-"]);
    listening().exchange("S 0 ws=2", &["S. 0 ws=7 sackok=- ts=-"]);
    listening().exchange("S 0 sackok ts=55 tfo=", &["S. 0 ws=- sackok echo=55 tfo=-"]);
}

#[test]
fn mss_is_offered_on_syns_only_and_follows_the_link() {
    let mut t = listening();
    t.engine.set_link(LinkProperties {
        mtu: 1400,
        ..LinkProperties::default()
    });
    t.exchange("S 0 mss=9000", &["S. 0 mss=1360"]);
    t.arrive(". 1 ack=1");
    t.write(1400);
    t.expect(&[". 1 len=1360 mss=-", "P. 1361 len=40 mss=-"]);
    t.flow = ipv6();
    t.exchange("S 0", &["S. 0 mss=1340"]);
}

#[test]
fn an_absent_mss_is_536_or_1220() {
    assert_eq!(Test::new().establish("").status().mss, 536);
    assert_eq!(
        Test {
            flow: ipv6(),
            ..Test::new()
        }
        .establish("")
        .status()
        .mss,
        1220
    );
}

#[test]
fn a_tiny_mss_has_a_floor_and_options_count_against_it() {
    for mss in [0, 1, 12, 48] {
        let mut t = Test::new().establish(&format!("mss={mss} sackok ts=1"));
        for seq in [11, 21, 31, 41] {
            t.arrive(&format!(". {seq} ack=1 len=5 ts=1"));
        }
        t.sent();
        t.write(96);
        // 54 bytes of headers and 88 of MSS, of which 12 are timestamps and 28 SACK blocks.
        t.expect(&[
            ". 1 len=48 size=142 sack=41:46,31:36,21:26",
            "P. 49 len=48 size=142",
        ]);
    }
}

#[test]
fn unknown_and_broken_options_do_no_harm_in_any_segment() {
    let mut t = Test::new().establish("raw=01fd0300 mss=1000");
    assert_eq!(t.status().mss, 1000);
    t.arrive(". 1 ack=1 len=1 raw=02040010fe04abcd");
    t.arrive(". 2 ack=1 len=1 raw=63000000");
    t.assert_received(2);
    assert_eq!(t.status().mss, 1000);
}

#[test]
fn windows_are_unsigned_and_scaled_only_after_the_syn() {
    let mut t = Test::new();
    t.connect();
    t.expect(&["S 0 win=65535 ws=7"]);
    t.exchange("S. 0 ack=1 win=50000 ws=15", &[". 1 win=1024"]);
    assert_eq!(t.status().send_window, 50_000);
    t.arrive(". 1 ack=1 win=50000");
    assert_eq!(t.status().send_window, 50_000 << 14);
}

#[test]
fn isns_follow_a_clock_plus_a_secret_hash() {
    let isn = |seed: u64, port: u16, after: Duration| {
        let mut t = Test::new();
        t.engine = Engine::new(Config::default(), Secrets::from_seed(seed), t.now);
        t.flow.local_port = port;
        t.wait(after);
        t.connect();
        Seq(t.sent_numbers()[0])
    };
    let base = isn(1, 80, Duration::ZERO);
    assert_eq!(isn(1, 80, SECOND) - base, 250_000);
    for other in [isn(2, 80, Duration::ZERO), isn(1, 81, Duration::ZERO)] {
        assert!((other - base).min(base - other) > 1 << 20);
    }
}

#[test]
fn a_connection_to_itself_works() {
    let mut t = Test {
        flow: flow("192.0.2.1:80", "192.0.2.1:80"),
        ..Test::new()
    };
    t.connect();
    t.write(3000);
    t.conn().shutdown();
    for _ in 0..10 {
        t.wait(MS);
        let frames = std::mem::take(&mut t.wire.frames);
        t.deliver(&frames);
    }
    t.assert_received(3000);
    t.assert_ended(CloseReason::Finished);
}

#[test]
fn a_syn_is_retried_with_back_off_for_over_three_minutes() {
    let mut t = Test::new();
    t.connect();
    t.expect(&["S 0"]);
    for seconds in [1, 2, 4, 8, 16, 32, 64] {
        t.expect_after(seconds * 1000, &["S 0"]);
    }
    t.wait(119 * SECOND);
    assert_eq!(t.state(), State::SynSent);
    t.expect_after(2000, &[]);
    t.assert_ended(CloseReason::TimedOut);
}

#[test]
fn a_syn_ack_is_retried_with_back_off_and_a_limit() {
    let mut t = listening();
    t.exchange("S 0", &["S. 0 ack=1"]);
    t.exchange("S 0", &["S. 0 ack=1"]);
    for seconds in [1, 2, 4, 8, 16] {
        t.expect_after(seconds * 1000, &["S. 0 ack=1"]);
    }
    t.expect_after(32_001, &[]);
    assert_eq!(
        (t.engine.usage(), t.count(Counter::HalfOpenExpired)),
        (Usage::default(), 1)
    );
}

#[test]
fn only_a_second_lost_syn_leaves_one_segment() {
    for (seconds, window) in [(1, 10_000), (3, 1000)] {
        let mut t = Test::new();
        t.connect();
        t.wait(seconds * SECOND + RTT);
        t.arrive("S. 0 ack=1 mss=1000");
        assert_eq!(
            (t.status().congestion_window, t.status().rto),
            (window, 3 * SECOND)
        );
    }
}

#[test]
fn data_written_on_accept_starts_after_the_isn() {
    let mut t = listening();
    t.app.greeting = 10;
    t.exchange("S 0", &["S. 0"]);
    t.wait(900 * MS);
    t.exchange(". 1 ack=1", &["P. 1 len=10"]);
}

#[test]
fn data_on_a_syn_ack_is_delivered() {
    let mut t = Test::new();
    t.connect();
    t.expect(&["S 0"]);
    t.exchange("S. 0 ack=1 len=7 win=1000 ws=4", &[". 1 ack=8"]);
    t.assert_received(7);
    assert_eq!(t.status().send_window, 1000);
}

#[test]
fn a_syn_ack_must_echo_our_timestamp() {
    let mut t = Test::new();
    t.connect();
    let ours: u32 = t.expect(&["S 0 echo=0"])[0]["ts"].parse().unwrap();
    t.wait(RTT);
    t.exchange(&format!("S. 0 ack=1 ts=9 echo={}", ours - 1), &["R 1"]);
    t.exchange(&format!("S. 0 ack=1 ts=9 echo={}", ours + 101), &["R 1"]);
    assert_eq!(t.dropped(Discard::BadEcho), 2);
    t.exchange(&format!("S. 0 ack=1 ts=9 echo={ours}"), &[". 1 echo=9"]);
}

#[test]
fn a_full_backlog_drops_syns_until_a_connection_is_accepted() {
    let mut t = Test::new();
    t.app.never_accepts = true;
    t.engine
        .listen(
            None,
            80,
            ListenOptions {
                backlog: 1,
                ..ListenOptions::default()
            },
        )
        .unwrap();
    t.handshake("");
    t.flow.remote_port += 1;
    t.exchange("S 0", &[]);
    assert_eq!(t.dropped(Discard::BacklogFull), 1);
    t.conn().accept();
    t.handshake("");
}

#[test]
fn listening_leaves_connections_on_the_same_port_alone() {
    let mut t = Test::new();
    t.connect();
    t.expect(&["S 0"]);
    let listener = t.listen();
    assert_eq!(
        t.engine.listen(None, 80, ListenOptions::default()),
        Err(OpenError::AddressInUse)
    );
    t.exchange("S. 0 ack=1", &[". 1 ack=1"]);
    t.engine.unlisten(listener);
    assert_eq!(t.state(), State::Established);
}

#[test]
fn a_connection_keeps_the_local_address_that_it_was_opened_with() {
    let mut t = Test::new();
    t.engine
        .listen(
            Some("192.0.2.7".parse().unwrap()),
            80,
            ListenOptions::default(),
        )
        .unwrap();
    t.exchange("S 0", &["R. 0 from=192.0.2.1"]);
    t.flow = flow("192.0.2.7:80", "192.0.2.2:40000");
    t.handshake("");
    t.write(1);
    t.expect(&["P. 1 len=1 from=192.0.2.7"]);
}

#[test]
fn broadcast_and_multicast_addresses_are_refused() {
    let mut t = listening();
    for bad in [
        "255.255.255.255:80",
        "224.0.0.1:80",
        "0.0.0.0:80",
        "127.0.0.1:80",
    ] {
        let to_bad = flow("192.0.2.1:80", bad);
        assert_eq!(
            t.engine.connect(to_bad, &t.options, t.now),
            Err(OpenError::InvalidAddress)
        );
        for flow in [to_bad, to_bad.reversed()] {
            t.flow = flow;
            t.exchange("S 0", &[]);
        }
    }
    assert_eq!(t.dropped(Discard::BadAddress), 8);
}

#[test]
fn nothing_is_sent_during_the_quiet_time() {
    let mut t = Test::with(|config| config.quiet_time = 10 * SECOND);
    t.listen();
    t.exchange("S 0", &[]);
    t.exchange(". 5 ack=5", &[]);
    assert_eq!(
        t.engine.connect(t.flow, &t.options, t.now),
        Err(OpenError::QuietTime)
    );
    t.wait(10 * SECOND);
    t.handshake("");
}

#[test]
fn a_syn_with_ecn_bits_or_a_vlan_tag_is_answered_in_kind() {
    listening().exchange("SEW 0 vlan=100", &["SE. 0 vlan=100 tos=0"]);
    let mut t = Test::with(|config| config.ecn = EcnMode::Off);
    t.listen();
    t.exchange("SEW 0", &["S. 0"]);
}
