//! The few fields that we need of routes and of the rules that choose their tables.

use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use shunt_xdp::Prefix;

use crate::netlink::{Netlink, attribute, ip, push_attribute, u16_at, u32_at};

/// A rule's header has the same shape as a route's, and its first attributes the same numbers.
pub(crate) const HEADER_LEN: usize = 12;
const NEXT_HOP_HEADER_LEN: usize = 8;
const RTA_VIA: u16 = 18;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTAX_ADVMSS: u16 = 8;
const RTNH_F_DEAD: u8 = 1;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;

/// The flows that a route or a rule is about.
#[derive(Clone, Debug)]
pub(crate) struct Selector {
    pub(crate) table: u32,
    pub(crate) destination: Prefix,
    pub(crate) source: Prefix,
    pub(crate) source_ports: Option<RangeInclusive<u16>>,
    pub(crate) destination_ports: Option<RangeInclusive<u16>>,
}

impl Selector {
    fn parse(payload: &[u8]) -> Option<Self> {
        let attributes = payload.get(HEADER_LEN..)?;
        let [family, destination_len, source_len, _, table] = *payload.first_chunk()?;
        let any = match i32::from(family) {
            libc::AF_INET => IpAddr::from([0u8; 4]),
            libc::AF_INET6 => IpAddr::from([0u8; 16]),
            _ => return None,
        };
        let prefix =
            |kind, len| Prefix::new(attribute(attributes, kind).map_or(Some(any), ip)?, len);
        Some(Self {
            table: number(attributes, libc::RTA_TABLE).unwrap_or(table.into()),
            destination: prefix(libc::RTA_DST, destination_len)?,
            source: prefix(libc::RTA_SRC, source_len)?,
            source_ports: None,
            destination_ports: None,
        })
    }

    pub(crate) fn parse_rule(payload: &[u8]) -> Option<Self> {
        let ports = |kind| {
            let range = attribute(payload.get(HEADER_LEN..)?, kind)?;
            Some(u16_at(range, 0)?..=u16_at(range, 2)?)
        };
        Some(Self {
            source_ports: ports(FRA_SPORT_RANGE),
            destination_ports: ports(FRA_DPORT_RANGE),
            ..Self::parse(payload)?
        })
    }

    pub(crate) fn of_rules(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        match netlink.dump(libc::RTM_GETRULE, &[0; HEADER_LEN], Self::parse_rule) {
            // A kernel without policy routing.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Vec::new()),
            rules => rules,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub(crate) selector: Selector,
    pub(crate) kind: u8,
    /// Each live path's link, and its gateway unless the destination is on that link.
    pub(crate) paths: Vec<(u32, Option<IpAddr>)>,
    /// The kernel has several paths to choose from, or does not say that it has only one.
    pub(crate) is_multipath: bool,
    pub(crate) preferred_source: Option<IpAddr>,
    pub(crate) mtu: Option<u32>,
    pub(crate) advertised_mss: Option<u32>,
}

impl Route {
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let attributes = payload.get(HEADER_LEN..)?;
        let metric = |kind| number(attribute(attributes, libc::RTA_METRICS)?, kind);
        let paths = paths(attributes);
        Some(Self {
            selector: Selector::parse(payload)?,
            kind: payload[7],
            is_multipath: attribute(attributes, libc::RTA_MULTIPATH).is_some()
                || paths.is_empty() && attribute(attributes, RTA_NH_ID).is_some(),
            paths,
            preferred_source: attribute(attributes, libc::RTA_PREFSRC).and_then(ip),
            mtu: metric(RTAX_MTU),
            advertised_mss: metric(RTAX_ADVMSS),
        })
    }

    /// What `keep` makes of each route of a table. The kernel skips the other tables.
    pub(crate) fn of_table<T>(
        netlink: &mut Netlink,
        table: u32,
        keep: impl Fn(Self) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut request = vec![0; HEADER_LEN];
        push_attribute(&mut request, libc::RTA_TABLE, &table.to_ne_bytes());
        netlink.dump(libc::RTM_GETROUTE, &request, |payload| {
            keep(Self::parse(payload).filter(|route| route.selector.table == table)?)
        })
    }

    pub(crate) fn gateways_on(&self, link: u32) -> impl Iterator<Item = Option<IpAddr>> {
        let ours = self
            .paths
            .iter()
            .filter(move |(through, _)| *through == link);
        ours.map(|(_, gateway)| *gateway)
    }
}

fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    u32_at(attribute(attributes, kind)?, 0)
}

fn paths(attributes: &[u8]) -> Vec<(u32, Option<IpAddr>)> {
    let gateway = |attributes| {
        attribute(attributes, libc::RTA_GATEWAY)
            .or_else(|| attribute(attributes, RTA_VIA)?.get(2..))
            .and_then(ip)
    };
    let mut found =
        Vec::from_iter(number(attributes, libc::RTA_OIF).map(|link| (link, gateway(attributes))));
    let mut hops = attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default();
    while let Some(len) = u16_at(hops, 0).map(usize::from)
        && let Some(hop_attributes) = hops.get(NEXT_HOP_HEADER_LEN..len)
    {
        if let Some(link) = u32_at(hops, 4).filter(|_| hops[2] & RTNH_F_DEAD == 0) {
            found.push((link, gateway(hop_attributes)));
        }
        hops = hops.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    found
}
