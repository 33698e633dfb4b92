//! The host's settings that Shunt follows.

use shunt::SynCookies;
use shunt_testbed::Testbed;
use shunt_wire::{Flags, Header};

use super::probe::{metric, start_echo};
use super::site::Topology;
use crate::support::peer::{Peer, flow_to, header_after};
use crate::support::server::*;

fn set_hop_limits(bed: &Testbed, [ttl, hop_limit]: [u8; 2]) -> Outcome {
    let server = &bed.server;
    server.set_sysctl("ipv4/ip_default_ttl", &ttl.to_string())?;
    Ok(server.set_sysctl("ipv6/conf/server0/hop_limit", &hop_limit.to_string())?)
}

/// A peer that follows RFC 5082 hears nothing but 255.
#[test]
fn the_default_ttl_and_hop_limit_hold_for_every_segment_and_may_change() -> Outcome {
    for cookies in [SynCookies::Never, SynCookies::Always] {
        let bed = Topology::PLAIN.build()?;
        set_hop_limits(&bed, [255, 254])?;
        let stack = start_echo(&bed, |builder| builder.xdp_cookies(cookies))?;
        let peer = Peer::new(&bed)?;
        for (target, limit) in targets(&bed).into_iter().zip([255, 254]) {
            let syn_ack = peer.open(&flow_to(target, 0))?;
            let mut last = header_after(&syn_ack);
            last.flags |= Flags::FIN;
            peer.send(&peer.frame(&syn_ack.flow, &last, &[], b"echo"))?;
            let reply =
                peer.receive(|reply| reply.flow == syn_ack.flow && reply.payload == b"echo")?;
            let stray = flow_to(target, 1);
            let ack = Header {
                flags: Flags::ACK,
                ..Header::default()
            };
            peer.send(&peer.frame(&stray, &ack, &[], &[]))?;
            let reset = peer.receive(|reply| reply.flow == stray)?;
            assert_eq!([syn_ack, reply, reset].map(|it| it.hop_limit), [limit; 3]);
        }
        let by_program = metric(&stack, "xdp", "cookies_sent")?;
        assert_eq!(by_program > 0, cookies == SynCookies::Always);

        set_hop_limits(&bed, [30, 31])?;
        let mut flows = 2..;
        for (target, limit) in targets(&bed).into_iter().zip([30, 31]) {
            eventually("the new limit is used", || {
                let flow = flow_to(target, flows.next().unwrap());
                Ok(peer.open(&flow)?.hop_limit == limit)
            })?;
        }
    }
    Ok(())
}
