//! A flood of new sources must not become a flood of queries to the kernel.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use shunt::SynCookies;
use shunt_wire::FlowKey;

use super::probe::{metric, start_echo};
use super::site::{Topology, configure};
use crate::support::peer::Peer;
use crate::support::server::*;

const SOURCES: u16 = 12_000;
/// Fewer than a ring holds.
const BURST: u16 = 100;
const QUERIES_A_SECOND: u64 = 1000;

/// Has a SYN from each of many sources answered. Returns the queries asked, and the seconds begun.
fn flood(route: &str) -> Outcome<(u64, u64)> {
    let bed = Topology::PLAIN.build()?;
    configure(&bed.server, &[route])?;
    let began = Instant::now();
    let stack = start_echo(&bed, |builder| builder.xdp_cookies(SynCookies::Never))?;
    let peer = Peer::new(&bed)?;
    for number in 0..SOURCES {
        let ([high, low], target) = (number.to_be_bytes(), targets(&bed)[usize::from(number % 2)]);
        let source: IpAddr = match target {
            SocketAddr::V4(_) => [10, 64, high, low].into(),
            SocketAddr::V6(_) => [0xfd00, 64, number, 0, 0, 0, 0, 1].into(),
        };
        let flow = FlowKey::new((source, 5000).into(), target);
        match (number + 1) % BURST {
            0 => drop(peer.open(&flow)?),
            _ => peer.send_syn(&flow)?,
        }
    }
    Ok((
        metric(&stack, "kernel", "routes_asked")?,
        began.elapsed().as_secs() + 1,
    ))
}

#[test]
fn one_answer_serves_all_the_clients_of_a_route() -> Outcome {
    let (asked, _) = flood("route add default via GW1")?;
    // One for each family, and again after each late change of the new links.
    assert!((2..20).contains(&asked), "{asked}");
    Ok(())
}

#[test]
fn queries_about_single_flows_are_rate_limited() -> Outcome {
    let (asked, seconds) = flood("route add default nexthop via GW3 nexthop via GW4")?;
    assert!(
        (100..=QUERIES_A_SECOND * seconds).contains(&asked),
        "{asked} in {seconds} s"
    );
    Ok(())
}
