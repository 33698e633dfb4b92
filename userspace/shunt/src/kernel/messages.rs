//! The few fields that we need from rtnetlink(7)'s messages.

use std::net::IpAddr;

use super::netlink::{attribute, push_attribute, u16_at, u32_at};
use super::routes::{LocalAddress, Mac, Route};

pub(super) const LINK_HEADER_LEN: usize = 16;
pub(super) const ADDRESS_HEADER_LEN: usize = 8;
pub(super) const ROUTE_HEADER_LEN: usize = 12;
pub(super) const NEIGHBOUR_HEADER_LEN: usize = 12;
const NEXT_HOP_HEADER_LEN: usize = 8;

const RTA_VIA: u16 = 18;
const RTNH_F_DEAD: u8 = 1;
const NTF_EXT_LEARNED: u8 = 0x10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    /// `None` on a link that is not Ethernet.
    pub(crate) mac: Option<Mac>,
    pub(crate) mtu: u32,
    pub(crate) up: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Neighbour {
    pub(super) address: IpAddr,
    pub(super) mac: Option<Mac>,
    /// Recently confirmed, or set by someone else. Asking the kernel to use such an entry would at
    /// best do nothing, and at worst make a permanent one dynamic.
    pub(super) settled: bool,
}

fn ip(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

fn unspecified(family: u8) -> Option<IpAddr> {
    match i32::from(family) {
        libc::AF_INET => Some(IpAddr::from([0u8; 4])),
        libc::AF_INET6 => Some(IpAddr::from([0u8; 16])),
        _ => None,
    }
}

/// The interface that a link, address or neighbour message is about.
pub(super) fn interface_index(payload: &[u8]) -> Option<u32> {
    u32_at(payload, 4)
}

pub(super) fn link_request(index: u32) -> [u8; LINK_HEADER_LEN] {
    let mut payload = [0; LINK_HEADER_LEN];
    payload[4..8].copy_from_slice(&index.to_ne_bytes());
    payload
}

pub(super) fn link_name(payload: &[u8]) -> Option<String> {
    let name = attribute(payload.get(LINK_HEADER_LEN..)?, libc::IFLA_IFNAME)?;
    Some(String::from_utf8_lossy(name.strip_suffix(&[0])?).into_owned())
}

pub(super) fn link(payload: &[u8]) -> Option<Link> {
    let attributes = payload.get(LINK_HEADER_LEN..)?;
    let ethernet = u16_at(payload, 2)? == libc::ARPHRD_ETHER;
    Some(Link {
        index: interface_index(payload)?,
        mac: attribute(attributes, libc::IFLA_ADDRESS)
            .filter(|_| ethernet)
            .and_then(|mac| mac.try_into().ok()),
        mtu: u32_at(attribute(attributes, libc::IFLA_MTU)?, 0)?,
        up: u32_at(payload, 8)? & libc::IFF_UP as u32 != 0,
    })
}

pub(super) fn address(payload: &[u8], interface: u32) -> Option<LocalAddress> {
    let attributes = payload.get(ADDRESS_HEADER_LEN..)?;
    let flags = u32::from(payload[2]);
    if interface_index(payload)? != interface || flags & libc::IFA_F_DADFAILED != 0 {
        return None;
    }
    // IFA_ADDRESS is the peer's when the link has one.
    let bytes = attribute(attributes, libc::IFA_LOCAL)
        .or_else(|| attribute(attributes, libc::IFA_ADDRESS))?;
    Some(LocalAddress {
        ip: ip(bytes)?,
        prefix_len: payload[1],
        preferred: flags & (libc::IFA_F_TENTATIVE | libc::IFA_F_DEPRECATED) == 0,
    })
}

/// A route of the main table that leaves through `interface`, or that rejects its destination.
pub(super) fn route(payload: &[u8], interface: u32) -> Option<Route> {
    let attributes = payload.get(ROUTE_HEADER_LEN..)?;
    let [family, prefix_len, source_len, tos, table, _, _, kind] = *payload.first_chunk()?;
    let any = unspecified(family)?;
    if table != libc::RT_TABLE_MAIN || source_len != 0 || tos != 0 {
        return None;
    }
    let gateways = match kind {
        libc::RTN_UNICAST => Some(gateways(attributes, interface)).filter(|all| !all.is_empty())?,
        libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT => Vec::new(),
        _ => return None,
    };
    let number = |kind| attribute(attributes, kind).and_then(|value| u32_at(value, 0));
    Some(Route {
        prefix: attribute(attributes, libc::RTA_DST).map_or(Some(any), ip)?,
        prefix_len,
        metric: number(libc::RTA_PRIORITY).unwrap_or(0),
        source: attribute(attributes, libc::RTA_PREFSRC).and_then(ip),
        gateways,
    })
}

fn gateways(attributes: &[u8], interface: u32) -> Vec<Option<IpAddr>> {
    let gateway = |attributes| {
        attribute(attributes, libc::RTA_GATEWAY)
            .or_else(|| attribute(attributes, RTA_VIA)?.get(2..))
            .and_then(ip)
    };
    let mut found = Vec::new();
    if attribute(attributes, libc::RTA_OIF).and_then(|value| u32_at(value, 0)) == Some(interface) {
        found.push(gateway(attributes));
    }
    let mut hops = attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default();
    while let Some(len) = u16_at(hops, 0).map(usize::from)
        && let Some(hop_attributes) = hops.get(NEXT_HOP_HEADER_LEN..len)
    {
        if u32_at(hops, 4) == Some(interface) && hops[2] & RTNH_F_DEAD == 0 {
            found.push(gateway(hop_attributes));
        }
        hops = hops.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    found
}

pub(super) fn neighbour(payload: &[u8], interface: u32) -> Option<Neighbour> {
    let attributes = payload.get(NEIGHBOUR_HEADER_LEN..)?;
    unspecified(payload[0])?;
    let (state, flags) = (u16_at(payload, 8)?, payload[10]);
    if interface_index(payload)? != interface || flags & libc::NTF_PROXY != 0 {
        return None;
    }
    let settled = libc::NUD_REACHABLE | libc::NUD_PERMANENT | libc::NUD_NOARP;
    let usable = settled | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE;
    Some(Neighbour {
        address: ip(attribute(attributes, libc::NDA_DST)?)?,
        mac: attribute(attributes, libc::NDA_LLADDR)
            .filter(|_| state & usable != 0)
            .and_then(|mac| mac.try_into().ok()),
        settled: state & settled != 0 || flags & NTF_EXT_LEARNED != 0,
    })
}

/// Makes the kernel act as if it had a packet for `address`: resolve it, or confirm it if stale.
pub(super) fn use_neighbour_request(address: IpAddr, interface: u32) -> Vec<u8> {
    let (family, octets) = match address {
        IpAddr::V4(v4) => (libc::AF_INET, v4.octets().to_vec()),
        IpAddr::V6(v6) => (libc::AF_INET6, v6.octets().to_vec()),
    };
    let mut payload = vec![0; NEIGHBOUR_HEADER_LEN];
    payload[0] = family as u8;
    payload[4..8].copy_from_slice(&interface.to_ne_bytes());
    payload[10] = libc::NTF_USE;
    push_attribute(&mut payload, libc::NDA_DST, &octets);
    payload
}
