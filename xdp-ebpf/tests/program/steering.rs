//! Which frames go to a socket, and which to the kernel.

use proptest::collection::vec;
use proptest::prelude::any;
use proptest::test_runner::TestRunner;
use shunt_wire::{
    Envelope, Flags, FlowKey, Header, Hop, IcmpError, IcmpKind, Seq, write_icmp_error,
};
use shunt_xdp::Counter::{DroppedFragment, DroppedNoSocket, IcmpRedirected, Passed, Redirected};
use shunt_xdp::{Action, Error, Role};

use crate::Program;
use crate::frames::*;

fn on_port(flow: FlowKey, local_port: u16) -> FlowKey {
    FlowKey { local_port, ..flow }
}

/// An error from the client about a segment that the server sent on `flow`.
fn icmp_error(flow: FlowKey, kind: IcmpKind) -> Vec<u8> {
    let back = flow.reversed();
    let envelope = Envelope::new(CLIENT_MAC, Hop::untagged(SERVER_MAC), &back);
    written(|frame| {
        write_icmp_error(
            frame,
            &envelope,
            &IcmpError {
                flow,
                seq: Seq(1),
                kind,
            },
        )
    })
}

pub fn only_the_steered_address_and_port_is_redirected(program: Program) {
    for flow in FAMILIES.map(|flow| flow()) {
        let elsewhere = FlowKey {
            local: flow.remote,
            ..flow
        };
        for (flow, verdict) in [
            (flow, Redirected),
            (on_port(flow, PORT + 1), Passed),
            (on_port(flow, PORT.swap_bytes()), Passed),
            (flow.reversed(), Passed),
            (elsewhere, Passed),
        ] {
            for frame in [ack(&flow), with_longer_ip_header(&ack(&flow))] {
                program.expect(&frame, verdict);
                program.expect(&tagged(&frame, 100), verdict);
            }
        }
    }
}

#[test]
fn a_frame_of_several_buffers_is_redirected() {
    let program = Program::with(true);
    let header = Header {
        flags: Flags::ACK,
        ..Header::default()
    };
    program.expect(&segment(&ipv4(), &header, &[], &[7; 8960]), Redirected);
}

pub fn other_protocols_and_undecodable_frames_pass(program: Program) {
    let (v4, v6) = (ack(&ipv4()), ack(&ipv6()));
    let mapped = ipv4().local.0;
    for frame in [
        patched(&v4, 12, &[0x08, 0x06]),                   // ARP
        patched(&v4, IP + 9, &[17]),                       // UDP
        patched(&v6, IP + 6, &[17]),                       // UDP
        patched(&v4, IP, &[0x44]),                         // too short a header
        patched(&v4, IP, &[0x4f]),                         // options past the end
        patched(&v4, IP, &[0x65]),                         // the wrong version
        patched(&v6, IP, &[0x40]),                         // the wrong version
        patched(&v4, IP + 2, &[0, 39]),                    // ends inside the TCP header
        patched(&v6, IP + 4, &[0, 19]),                    // ends inside the TCP header
        patched(&v6, IP + 24, &mapped),                    // IPv6 dressed as IPv4
        with_extension(&v6, 60, &[200, 0, 0, 0, 0, 0, 0]), // an extension past the end
        tagged(&tagged(&v4, 1), 2),
    ] {
        program.expect(&frame, Passed);
    }
    for frame in [tagged(&v4, 1), v4, v6] {
        (IP..frame.len()).for_each(|length| drop(program.expect(&frame[..length], Passed)));
    }
}

pub fn a_bare_port_follows_the_interfaces_addresses(program: Program) {
    let [v4, v6] = FAMILIES.map(|flow| on_port(flow(), 443));
    program.steer(None, 443, Role::Listener).unwrap();
    program.expect(&ack(&v4), Passed);

    program
        .set_addresses(&[v4.local.to_ip(), v6.local.to_ip()])
        .unwrap();
    program.expect(&ack(&v4), Redirected);
    program.expect(&ack(&v6), Redirected);
    // Traffic that the host only forwards.
    program.expect(
        &ack(&FlowKey {
            local: v4.remote,
            ..v4
        }),
        Passed,
    );

    program.set_addresses(&[v6.local.to_ip()]).unwrap();
    program.expect(&ack(&v4), Passed);
    program.expect(&ack(&v6), Redirected);

    program.unsteer(None, 443).unwrap();
    program.expect(&ack(&v6), Passed);
}

#[test]
fn each_of_many_addresses_is_steered_while_it_is_local() {
    let program = Program::new();
    program.steer(None, 443, Role::Listener).unwrap();
    let flows = FAMILIES.map(|flow| {
        (100..110).map(move |last| {
            let mut flow = on_port(flow(), 443);
            flow.local.0[15] = last;
            flow
        })
    });
    let flows: Vec<_> = flows.into_iter().flatten().collect();
    for local in [&flows[..], &flows[2..13], &flows[8..18], &[]] {
        let addresses: Vec<_> = local.iter().map(|flow| flow.local.to_ip()).collect();
        program.set_addresses(&addresses).unwrap();
        for flow in &flows {
            let verdict = if local.contains(flow) {
                Redirected
            } else {
                Passed
            };
            program.expect(&ack(flow), verdict);
        }
    }
}

#[test]
fn removing_one_rule_leaves_the_others_on_its_port() {
    let program = Program::new();
    let (v4, v6) = (ipv4(), ipv6());
    program.set_addresses(&[v4.local.to_ip()]).unwrap();
    program.steer(None, PORT, Role::Listener).unwrap();

    program.unsteer(Some(v4.local.to_ip()), PORT).unwrap();
    program.expect(&ack(&v4), Redirected);
    program.unsteer(None, PORT).unwrap();
    program.expect(&ack(&v4), Passed);
    program.expect(&ack(&v6), Redirected);
    for _ in 0..2 {
        program.unsteer(Some(v6.local.to_ip()), PORT).unwrap();
        program.expect(&ack(&v6), Passed);
    }
}

#[test]
fn thousands_of_source_ports_are_steered_each_on_its_own() {
    let program = Program::new();
    program.set_addresses(&[ipv4().local.to_ip()]).unwrap();
    for port in (20_001..=u16::MAX).step_by(2) {
        program.steer(None, port, Role::Outgoing).unwrap();
    }
    for port in (20_000..20_200).chain(65_400..=u16::MAX) {
        let verdict = if port % 2 == 1 { Redirected } else { Passed };
        program.expect(&ack(&on_port(ipv4(), port)), verdict);
    }
}

#[test]
fn too_many_addresses_is_a_named_error() {
    let addresses: Vec<_> = (0..70_000)
        .map(|n| std::net::Ipv4Addr::from_bits(n).into())
        .collect();
    let error = Program::new().set_addresses(&addresses).unwrap_err();
    assert!(matches!(error, Error::Full("addresses")), "{error}");
}

#[test]
fn a_queue_with_no_socket_drops_what_the_kernel_would_reset() {
    let mut program = Program::new();
    program._socket = crate::xdp_socket();
    program.expect(&ack(&on_port(ipv4(), 22)), Passed);
    // The first socket closes when a child that another test is starting lets go of it too.
    let closed =
        || (program.test_run(&ack(&ipv4()), 1).unwrap().action == Action::Drop).then_some(());
    shunt_testbed::wait_until(std::time::Duration::from_secs(10), closed);
    program.expect(&ack(&ipv4()), DroppedNoSocket);
}

pub fn fragments_of_steered_segments_are_dropped_and_others_pass(program: Program) {
    for flow in FAMILIES.map(|flow| flow()) {
        let (ours, kernels) = (ack(&flow), ack(&on_port(flow, 22)));
        program.expect(&fragment(&ours, 1, 0), DroppedFragment);
        program.expect(&fragment(&kernels, 1, 1400), DroppedFragment);
        // Where a later fragment has data, a first has ports: they must not be read as such.
        program.expect(&fragment(&kernels, 2, 0), Passed);
        program.expect(&fragment(&ours, 2, 1400), Passed);
        // The smallest first fragment holds less than a TCP header.
        let tiny = fragment(&ours, 3, 0);
        program.expect(&tiny[..tiny.len() - 12], DroppedFragment);
    }
}

pub fn icmp_errors_go_to_whoever_sent_the_quoted_segment(program: Program) {
    for flow in FAMILIES.map(|flow| flow()) {
        for kind in [
            IcmpKind::TooBig { mtu: 1280 },
            IcmpKind::Refused,
            IcmpKind::Unreachable,
        ] {
            program.expect(&icmp_error(flow, kind), IcmpRedirected);
            program.expect(&tagged(&icmp_error(flow, kind), 7), IcmpRedirected);
            program.expect(&icmp_error(on_port(flow, 22), kind), Passed);
        }
        let (error, icmp) = (icmp_error(flow, IcmpKind::Refused), tcp_offset(&flow));
        let (echo_request, protocol) = if flow.is_v4() { (8, 9) } else { (128, 6) };
        program.expect(&patched(&error, icmp, &[echo_request]), Passed);
        program.expect(&patched(&error, icmp + 8 + protocol, &[17]), Passed);
        program.expect(&error[..error.len() - 1], Passed);
        // Addressed to another host than the one that sent the segment.
        program.expect(&patched(&error, icmp - 1, &[9]), Passed);
    }
}

#[test]
fn no_damage_makes_the_kernel_see_a_segment_that_a_worker_would_accept() {
    let program = Program::new();
    let frames = FAMILIES
        .map(|flow| [ack(&flow()), with_longer_ip_header(&ack(&flow()))])
        .concat();
    let cases = (0..frames.len(), vec((any::<usize>(), any::<u8>()), 1..4));
    let check = |(which, damage): (usize, Vec<(usize, u8)>)| {
        let mut frame = frames[which].clone();
        for (place, value) in damage {
            frame[place % frames[which].len()] = value;
        }
        let action = program.test_run(&frame, 1).unwrap().action;
        match shunt_wire::parse(&frame, shunt_wire::Checksums::Verify) {
            Ok(packet) if packet.flow().local_port == PORT => assert_eq!(action, Action::Redirect),
            _ => assert!(matches!(
                action,
                Action::Pass | Action::Redirect | Action::Drop
            )),
        }
        Ok(())
    };
    TestRunner::new(crate::seeded(2000))
        .run(&cases, check)
        .unwrap();
}
