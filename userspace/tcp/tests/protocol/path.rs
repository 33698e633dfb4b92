//! ICMP errors, the path's MTU and the next hop.

use crate::harness::*;

fn sending(flow: FlowKey) -> Test {
    let mut t = Test {
        flow,
        ..Test::new()
    }
    .establish("mss=1400");
    t.write(1400);
    t.expect(&["P. 1 len=1400"]);
    t
}

fn sending_v4() -> Test {
    sending(Test::new().flow)
}

#[test]
fn too_big_resends_in_smaller_segments_without_slowing_down() {
    let mut t = sending_v4();
    t.icmp(1, IcmpKind::TooBig { mtu: 1300 });
    t.expect(&[". 1 len=1260", "P. 1261 len=140"]);
    assert_eq!(
        (
            t.status().congestion_window,
            t.status().slow_start_threshold
        ),
        (14_000, None)
    );

    let mut t = sending(ipv6());
    t.icmp(1, IcmpKind::TooBig { mtu: 1300 });
    t.expect(&[". 1 len=1240", "P. 1241 len=160"]);
}

#[test]
fn a_reported_mtu_has_a_floor_and_is_forgotten_after_ten_minutes() {
    for (mut t, floor) in [(sending_v4(), 512), (sending(ipv6()), 1220)] {
        t.icmp(1, IcmpKind::TooBig { mtu: 68 });
        assert_eq!(t.status().mss, floor);
        t.arrive(". 1 ack=1401");
        t.wait(601 * SECOND);
        t.write(1);
        t.wait(SECOND);
        assert_eq!(t.status().mss, 1400);
    }
}

#[test]
fn an_error_must_quote_data_in_flight_and_cannot_raise_the_mtu() {
    let mut t = sending_v4();
    t.icmp(0, IcmpKind::TooBig { mtu: 600 });
    t.icmp(1401, IcmpKind::TooBig { mtu: 600 });
    t.icmp(1, IcmpKind::TooBig { mtu: 9000 });
    t.expect(&[]);
    assert_eq!((t.status().mss, t.dropped(Discard::BadIcmp)), (1400, 3));
}

#[test]
fn source_quench_is_ignored() {
    let mut t = sending_v4();
    let before = t.status();
    t.icmp(1, IcmpKind::SourceQuench);
    assert_eq!((t.status(), t.dropped(Discard::BadIcmp)), (before, 1));
}

#[test]
fn errors_are_reported_but_abort_only_a_handshake() {
    let mut t = sending_v4();
    for (kind, soft) in [
        (IcmpKind::Unreachable, SoftError::Unreachable),
        (IcmpKind::Refused, SoftError::Refused),
    ] {
        t.icmp(1, kind);
        assert_eq!(
            (t.state(), t.status().soft_error),
            (State::Established, Some(soft))
        );
    }

    for (kind, reason) in [
        (IcmpKind::Unreachable, CloseReason::Unreachable),
        (IcmpKind::Refused, CloseReason::Refused),
    ] {
        let mut t = Test::new();
        t.connect();
        t.poll();
        t.icmp(1, kind);
        assert_eq!(t.state(), State::SynSent);
        t.icmp(0, kind);
        t.assert_ended(reason);
    }
}

#[test]
fn a_black_hole_is_escaped_with_smaller_segments() {
    let mut t = sending_v4();
    for segment in [
        "P. 1 len=1400",
        "P. 1 len=1400",
        ". 1 len=1240",
        ". 1 len=1240",
        ". 1 len=536",
    ] {
        t.expect_eventually(&[segment]);
    }
    assert_eq!(t.count(Counter::BlackHoles), 2);
}

#[test]
fn a_smaller_link_mtu_applies_to_open_connections() {
    let mut t = sending_v4();
    t.engine.set_link(LinkProperties {
        mtu: 1040,
        ..LinkProperties::default()
    });
    t.expect_eventually(&[". 1 len=1000"]);
}

#[test]
fn replies_go_to_the_frame_s_source_until_the_next_hop_is_known() {
    let mut t = Test::new();
    t.wire.next_hop = None;
    let mut t = t.establish("");
    t.exchange(". 1 ack=1 len=1", &[". 1 mac=4"]);
    (t.wire.next_hop, t.wire.epoch) = (Some([6; 6]), 1);
    t.exchange(". 2 ack=1 len=1", &[". 1 mac=6"]);
}

#[test]
fn a_syn_waits_for_its_next_hop_but_not_for_ever() {
    let mut t = Test::new();
    t.wire.next_hop = None;
    t.connect();
    t.expect_after(4, &[]);
    t.wire.next_hop = Some([6; 6]);
    assert!(t.expect_eventually(&["S 0 mac=6"]) < 2 * MS);

    let mut t = Test::new();
    t.wire.next_hop = None;
    t.connect();
    t.wait(4 * SECOND);
    t.assert_ended(CloseReason::Unreachable);
}
