//! Whole frames, for the scripted or random peer of an engine.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use shunt_wire::{Envelope, FlowKey, Header, Hop, IcmpError, write_icmp_error, write_segment};

pub(crate) const ETHERNET_HEADER: usize = 14;
pub(crate) const ENGINE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub(crate) const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

/// Ethernet with a tag, IPv6, and TCP with all the options that fit.
const LONGEST_HEADERS: usize = 18 + 40 + 60;

/// A flow between two addresses that are set aside for documentation, as the first sees it.
pub(crate) fn flow(ipv6: bool, local_port: u16, remote_port: u16) -> FlowKey {
    let address = |host: u8| match ipv6 {
        true => IpAddr::from(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into())),
        false => IpAddr::from(Ipv4Addr::new(192, 0, 2, host)),
    };
    FlowKey::new(
        SocketAddr::new(address(1), local_port),
        SocketAddr::new(address(2), remote_port),
    )
}

/// `options` are a whole number of words.
pub(crate) fn segment(
    envelope: &Envelope<'_>,
    header: &Header,
    options: &[u8],
    payload: &[u8],
) -> Vec<u8> {
    let mut frame = vec![0; LONGEST_HEADERS + payload.len()];
    let len = write_segment(&mut frame, envelope, header, options, payload);
    frame.truncate(len);
    frame
}

/// `error`, as the far end of its flow would send it.
pub(crate) fn icmp_error(error: &IcmpError) -> Vec<u8> {
    let flow = error.flow.reversed();
    let envelope = Envelope::new(PEER_MAC, Hop::untagged(ENGINE_MAC), &flow);
    let mut frame = vec![0; 2 * LONGEST_HEADERS];
    let len = write_icmp_error(&mut frame, &envelope, error);
    frame.truncate(len);
    frame
}
