//! `--syn-cookies`, with Linux as the client.

use std::net::SocketAddr;

use shunt_testbed::Testbed;
use shunt_wire::Flags;

use crate::support::http::{Connection, download, echo, greet};
use crate::support::peer::{Peer, Reply, flow_to};
use crate::support::server::*;

const HALF_OPEN_ENTRIES: u32 = 16_384;
/// More than the half-open table holds.
const FLOOD_LIMIT: u32 = 300_000;

/// Fetches a page with curl, and returns the SYN-ACK that the client's kernel got.
fn syn_ack_for_linux(bed: &Testbed, target: SocketAddr) -> Outcome<Reply> {
    let (watcher, client) = (Peer::new(bed)?, bed.client.addresses());
    greet(&bed.client, target)?;
    watcher.receive(|reply| reply.is_syn_ack() && client.contains(&reply.flow.local.to_ip()))
}

/// A cookie has no room for ECN, so only its SYN-ACK refuses a client that asks.
fn linux_gets_a_cookie(bed: &Testbed, target: SocketAddr) -> Outcome<bool> {
    bed.client.set_sysctl("ipv4/tcp_ecn", "1")?;
    Ok(!syn_ack_for_linux(bed, target)?.header.flags.has(Flags::ECE))
}

on_every_setup!(always_serves_linux_through_cookies);
fn always_serves_linux_through_cookies(setup: Setup) -> Outcome {
    // With GRO the client can also take answers from the XDP program.
    for offloads in ["gro off", "gro on"] {
        let bed = setup.testbed().build()?;
        bed.client.set_offloads(offloads)?;
        let _server = Server::start(&bed, "--syn-cookies always")?;
        let target = setup.target(&bed);
        assert!(linux_gets_a_cookie(&bed, target)?);
        echo(&bed.client, target, 1 << 20, "--data-binary @-")?;
        assert_kernel_carried_no_tcp(&bed);
    }
    Ok(())
}

#[test]
fn a_cookie_keeps_mss_scale_and_sack_for_a_client_without_timestamps() -> Outcome {
    let bed = Testbed::new()?;
    bed.client.set_sysctl("ipv4/tcp_timestamps", "0")?;
    bed.client.set_link("mtu 1360")?;
    let _server = Server::start(&bed, "--syn-cookies always --segmentation-offload off")?;
    for target in targets(&bed) {
        let syn_ack = syn_ack_for_linux(&bed, target)?;
        assert!(syn_ack.options.sack_permitted && syn_ack.options.window_scale.is_some());
        assert_eq!(syn_ack.header.timestamps, None);

        // The client's small MTU would drop longer segments, and its window field unscaled is
        // less than one segment.
        let watcher = Peer::new(&bed)?;
        download(&bed.client, target, 4 << 20)?;
        assert_eq!(
            watcher
                .receive(|reply| reply.payload.len() > 1000)?
                .payload
                .len(),
            1300
        );
    }
    Ok(())
}

#[test]
fn auto_turns_to_cookies_when_the_half_open_table_fills() -> Outcome {
    for family in 0..2 {
        let bed = Testbed::new()?;
        let _server = Server::start(&bed, "--syn-cookies auto")?;
        let target = targets(&bed)[family];
        assert!(!linux_gets_a_cookie(&bed, target)?);
        let mut established = Connection::open(&bed.client, target)?;

        let (peer, mut sent) = (Peer::new(&bed)?, 0);
        // Half-open entries also expire, so the table is topped up until Linux finds it full.
        loop {
            assert!(sent < FLOOD_LIMIT, "no cookie after {sent} SYNs");
            for index in sent..sent + 100 {
                peer.send_syn(&flow_to(target, index))?;
            }
            peer.open(&flow_to(target, sent + 100))?;
            if sent >= HALF_OPEN_ENTRIES && linux_gets_a_cookie(&bed, target)? {
                break;
            }
            sent += 101;
        }
        download(&bed.client, target, 1 << 20)?;
        established.greet()?;
    }
    Ok(())
}

#[test]
fn never_serves_linux_without_cookies() -> Outcome {
    let bed = Testbed::new()?;
    let _server = Server::start(&bed, "--syn-cookies never")?;
    for target in targets(&bed) {
        assert!(!linux_gets_a_cookie(&bed, target)?);
    }
    Ok(())
}
