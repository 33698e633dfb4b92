//! Frames that look like ours, and are not.

use shunt::Stack;
use shunt_testbed::Testbed;
use shunt_wire::{Flags, Header, checksum};

use super::probe::{metric, start_echo};
use super::site::{Stacking, Topology};
use crate::support::peer::{Peer, flow_to, header_after};
use crate::support::server::*;

/// Sends a connection's first segments as `rewrite` makes them, and checks that no worker gets one.
fn assert_left_to_the_kernel(
    bed: &Testbed,
    stack: &Stack,
    rewrite: impl Fn(Vec<u8>) -> Vec<u8>,
) -> Outcome {
    let peer = Peer::new(bed)?;
    for target in targets(bed) {
        let before = metric(stack, "xdp", "redirected")?;
        let foreign = flow_to(target, 0);
        for flags in [Flags::SYN, Flags::ACK] {
            let header = Header {
                flags,
                ..Default::default()
            };
            peer.send(&rewrite(peer.frame(&foreign, &header, &[], &[])))?;
        }
        // This one follows them through the same queue.
        let flow = flow_to(target, 1);
        peer.send_syn(&flow)?;
        peer.receive(|reply| {
            assert_ne!(reply.flow, foreign);
            reply.flow == flow
        })?;
        assert_eq!(metric(stack, "xdp", "redirected")?, before + 1);
    }
    Ok(())
}

#[test]
fn a_frame_for_another_host_is_left_alone() -> Outcome {
    for topology in [Topology::PLAIN, Topology::of(Stacking::Bridge)] {
        let bed = topology.build()?;
        // So a bridge passes up what it floods, as while someone captures.
        bed.server.set_link("promisc on")?;
        let stack = start_echo(&bed, |builder| builder)?;
        assert_left_to_the_kernel(&bed, &stack, |frame| {
            [&[2, 0, 0, 0, 9, 9], &frame[6..]].concat()
        })?;
    }
    Ok(())
}

#[test]
fn a_frame_of_another_vlan_is_left_alone() -> Outcome {
    let bed = Testbed::new()?;
    let stack = start_echo(&bed, |builder| builder)?;
    assert_left_to_the_kernel(&bed, &stack, |frame| {
        [&frame[..12], &[0x81, 0, 0, 100], &frame[12..]].concat()
    })
}

#[test]
fn a_segment_inside_a_tunnel_is_left_to_the_kernel() -> Outcome {
    let bed = Testbed::new()?;
    let stack = start_echo(&bed, |builder| builder)?;
    assert_left_to_the_kernel(&bed, &stack, |frame| {
        let (macs, inner) = (&frame[..12], &frame[14..]);
        let protocol = if inner[0] >> 4 == 4 {
            libc::IPPROTO_IPIP
        } else {
            libc::IPPROTO_IPV6
        };
        let mut outer = vec![
            0x45,
            0,
            0,
            20 + inner.len() as u8,
            0,
            0,
            0,
            0,
            64,
            protocol as u8,
            0,
            0,
        ];
        outer.extend([bed.client.ipv4().octets(), bed.server.ipv4().octets()].as_flattened());
        let sum = !checksum::fold(checksum::sum(&outer));
        outer[10..12].copy_from_slice(&sum.to_ne_bytes());
        [macs, &[8, 0], &outer, inner].concat()
    })?;
    // The first if the kernel has such tunnels.
    let got = |name| bed.server.kernel_counter(name);
    assert!(got("IpInDelivers")? + got("IpInUnknownProtos")? >= 4);
    Ok(())
}

#[test]
fn a_damaged_segment_is_dropped_where_unfinished_checksums_are_taken() -> Outcome {
    for stacking in [Stacking::Bridge, Stacking::Macvlan] {
        let bed = Topology {
            gro_below: true,
            ..Topology::of(stacking)
        }
        .build()?;
        let stack = start_echo(&bed, |builder| builder)?;
        let peer = Peer::new(&bed)?;
        for (earlier, target) in (0..).zip(targets(&bed)) {
            let flow = flow_to(target, 0);
            let mut header = header_after(&peer.open(&flow)?);
            header.flags |= Flags::FIN;
            let sound = peer.frame(&flow, &header, &[], b"sound");
            let mut damaged = sound.clone();
            *damaged.last_mut().unwrap() ^= 1;
            peer.send(&damaged)?;
            peer.send(&sound)?;
            let echo = peer.receive(|reply| reply.flow == flow && !reply.payload.is_empty())?;
            assert_eq!(echo.payload, b"sound");
            assert_eq!(metric(&stack, "tcp", "drop_checksum")?, earlier + 1);
        }
    }
    Ok(())
}
