//! The limits for each client.

use std::net::IpAddr;
use std::sync::Arc;

use shunt_wire::Address;

use crate::harness::*;

fn limited(cookies: SynCookies, adjust: impl FnOnce(&mut ClientLimits)) -> Test {
    let mut limits = ClientLimits::default();
    adjust(&mut limits);
    let mut t = Test::with(|config| config.syn_cookies = cookies);
    let table = ClientTable::new(&limits, 1, 100, &[3; 16]).unwrap();
    t.engine.set_client_table(Arc::new(table));
    t.options.fast_open = true;
    t.listen();
    t
}

fn at_most(connections: u32) -> impl FnOnce(&mut ClientLimits) {
    move |limits| limits.max_connections = Some(connections)
}

fn address(text: &str) -> Address {
    text.parse::<IpAddr>().unwrap().into()
}

/// Sends a SYN from a new port of `peer`. If it is answered, our ISN becomes the origin.
fn syn_from(t: &mut Test, peer: &str) -> bool {
    t.flow.remote = address(peer);
    t.flow.local = address(if t.flow.remote.is_v4() {
        "192.0.2.1"
    } else {
        "2001:db8::1"
    });
    t.flow.remote_port += 1;
    t.origins.0 = Seq(0);
    t.sent();
    t.arrive("S 0");
    let answer = t.sent().pop();
    answer
        .map(|syn_ack| t.origins.0 = Seq(syn_ack["seq"].parse().unwrap()))
        .is_some()
}

fn completes(t: &mut Test) -> bool {
    t.arrive(". 1 ack=1");
    t.state() == State::Established
}

fn opens(t: &mut Test, peer: &str) -> bool {
    syn_from(t, peer) && completes(t)
}

const PEER: &str = "198.51.100.7";
const BOTH_WAYS: [SynCookies; 2] = [SynCookies::Never, SynCookies::Always];

#[test]
fn a_client_at_its_limit_gets_no_answer_until_a_connection_ends() {
    for cookies in BOTH_WAYS {
        let mut t = limited(cookies, at_most(2));
        assert!(opens(&mut t, PEER) && opens(&mut t, PEER));
        let second = t.app.id.unwrap();
        assert!(!syn_from(&mut t, PEER));
        assert_eq!(t.dropped(Discard::ClientConnections), 1);
        assert!(opens(&mut t, "198.51.100.8"));

        t.engine.connection(second, t.now).unwrap().abort();
        assert!(opens(&mut t, PEER));
        assert!(!syn_from(&mut t, PEER));
    }
}

#[test]
fn handshakes_that_began_together_complete_only_up_to_the_limit() {
    for cookies in BOTH_WAYS {
        let mut t = limited(cookies, at_most(2));
        let begun = [(); 3].map(|()| {
            assert!(syn_from(&mut t, PEER));
            (t.flow, t.origins)
        });
        let completed = begun.map(|handshake| {
            (t.flow, t.origins) = handshake;
            completes(&mut t)
        });
        assert_eq!(completed, [true, true, false]);
        assert_eq!(t.dropped(Discard::ClientConnections), 1);
        t.expect(&[]);

        // The third client's next segment finds a place.
        t.conn().abort();
        t.poll();
        assert!(completes(&mut t));
    }
}

#[test]
fn syns_and_wrong_acks_use_up_nothing() {
    for cookies in BOTH_WAYS {
        let mut t = limited(cookies, |limits| {
            at_most(1)(limits);
            limits.rate = Some(ConnectionRate {
                connections: 1,
                per: 60 * SECOND,
            });
        });
        for _ in 0..20 {
            assert!(syn_from(&mut t, PEER));
            t.arrive(". 1 ack=77");
        }
        assert!(opens(&mut t, PEER));
    }
}

#[test]
fn a_fast_open_counts_when_its_handshake_completes() {
    let mut t = limited(SynCookies::Never, at_most(1));
    let cookie = t.exchange("S 0 tfo=", &["S. 0"])[0]["tfo"].clone();
    let flows = [(); 2].map(|()| {
        t.flow.remote_port += 1;
        t.exchange(&format!("S 0 tfo={cookie} len=5"), &["S. 0 ack=6"]);
        t.flow
    });
    let states = flows.map(|flow| {
        t.flow = flow;
        t.arrive(". 6 ack=1");
        t.state()
    });
    assert_eq!(states, [State::Established, State::SynReceived]);
    t.flow.remote_port += 1;
    t.exchange(&format!("S 0 tfo={cookie} len=5"), &[]);
}

#[test]
fn a_rate_allows_its_burst_and_then_one_connection_in_each_interval() {
    for (cookies, burst, expected) in [
        (SynCookies::Never, None, 10),
        (SynCookies::Always, Some(3), 3),
    ] {
        let mut t = limited(cookies, |limits| {
            limits.rate = Some(ConnectionRate {
                connections: 10,
                per: SECOND,
            });
            limits.burst = burst;
        });
        // Closing a connection gives nothing back.
        let opened_after = |t: &mut Test, time| {
            t.wait(time);
            let open_and_close = |_: &u32| opens(t, PEER).then(|| t.conn().abort()).is_some();
            (0..100).take_while(open_and_close).count()
        };
        let counts = [0, 99, 1, 250, 60_000].map(|millis| opened_after(&mut t, millis * MS));
        assert_eq!(counts, [expected, 0, 1, 2, expected]);
        assert_eq!(t.dropped(Discard::ClientRate), 5);
        assert!(opens(&mut t, "198.51.100.8"));
    }
}

#[test]
fn a_client_is_a_prefix() {
    for (lengths, first, same, other) in [
        (
            None,
            "2001:db8:1::1",
            "2001:db8:1:0:ffff::2",
            "2001:db8:1:1::1",
        ),
        (
            Some((24, 48)),
            "2001:db8:1::1",
            "2001:db8:1:ffff::1",
            "2001:db8::2",
        ),
        (
            Some((24, 48)),
            "198.51.100.1",
            "198.51.100.254",
            "198.51.101.1",
        ),
        (Some((1, 1)), "10.0.0.1", "100.64.0.1", "2001:db8::2"),
    ] {
        let mut t = limited(SynCookies::Never, |limits| {
            at_most(1)(limits);
            if let Some(lengths) = lengths {
                (limits.ipv4_prefix_length, limits.ipv6_prefix_length) = lengths;
            }
        });
        let opened = [first, same, other].map(|peer| opens(&mut t, peer));
        assert_eq!(opened, [true, false, true], "{first}");
    }
}

#[test]
fn exempt_addresses_and_outgoing_connections_are_not_counted() {
    let range = |first, last| address(first).number()..=address(last).number();
    let mut t = limited(SynCookies::Never, |limits| {
        (limits.max_connections, limits.ipv4_prefix_length) = (Some(1), 16);
        let ranges = [
            range("10.0.1.8", "10.0.1.9"),
            range("10.0.1.0", "10.0.1.255"),
        ];
        limits.exempt_ipv4 = ranges.into_iter().collect();
    });
    t.flow.remote = address("10.0.2.0");
    t.connect();
    t.expect(&["S 0 tfo="]);
    t.exchange("S. 0 ack=1", &[". 1"]);
    for peer in [
        "10.0.1.0",
        "10.0.1.255",
        "10.0.1.255",
        "10.0.2.0",
        "10.0.1.8",
    ] {
        assert!(opens(&mut t, peer), "{peer}");
    }
    assert!(!opens(&mut t, "10.0.0.255"));
}
