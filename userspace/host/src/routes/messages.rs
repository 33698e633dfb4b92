//! The few fields that we need of routes and of the rules that choose their tables.

use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use netlink_packet_core::{Parseable, ParseableParametrized};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteLwEnCapType, RouteMessage, RouteMetric,
    RouteNextHopFlags, RouteType, RouteVia,
};
use netlink_packet_route::rule::{RuleAttribute, RuleHeader, RulePortRange};
use shunt_xdp::Prefix;

use crate::netlink::{Netlink, attributes, find};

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
    pub(crate) fn parse_rule(payload: &[u8]) -> Option<Self> {
        let header = RuleHeader::parse(payload).ok()?;
        let all = attributes(payload, &header, RuleAttribute::parse);
        let prefix = |ip: Option<&IpAddr>, len| prefix(header.family, ip.copied(), len);
        let ports = |range: &RulePortRange| range.start..=range.end;
        Some(Self {
            table: find!(all, RuleAttribute::Table).map_or(header.table.into(), |table| *table),
            destination: prefix(find!(all, RuleAttribute::Destination), header.dst_len)?,
            source: prefix(find!(all, RuleAttribute::Source), header.src_len)?,
            source_ports: find!(all, RuleAttribute::SourcePortRange).map(ports),
            destination_ports: find!(all, RuleAttribute::DestinationPortRange).map(ports),
        })
    }

    pub(crate) fn of_rules(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        match netlink.dump(libc::RTM_GETRULE, &RuleHeader::default(), Self::parse_rule) {
            // A kernel without policy routing.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Vec::new()),
            rules => rules,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub(crate) selector: Selector,
    pub(crate) kind: RouteType,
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
        let header = RouteHeader::parse(payload).ok()?;
        let context = (header.address_family, header.kind, RouteLwEnCapType::None);
        let all = attributes(payload, &header, |raw| {
            RouteAttribute::parse_with_param(raw, context)
        });
        let prefix =
            |address: Option<_>, len| prefix(header.address_family, address.and_then(ip), len);
        let metrics = find!(all, RouteAttribute::Metrics).map_or(&[][..], Vec::as_slice);
        let hops = find!(all, RouteAttribute::MultiPath);
        let only = find!(all, RouteAttribute::Oif).map(|link| (*link, gateway(&all)));
        let live = (hops.into_iter().flatten())
            .filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead))
            .map(|hop| (hop.interface_index, gateway(&hop.attributes)));
        let paths = Vec::from_iter(only.into_iter().chain(live));
        Some(Self {
            selector: Selector {
                table: find!(all, RouteAttribute::Table)
                    .map_or(header.table.into(), |table| *table),
                destination: prefix(
                    find!(all, RouteAttribute::Destination),
                    header.destination_prefix_length,
                )?,
                source: prefix(
                    find!(all, RouteAttribute::Source),
                    header.source_prefix_length,
                )?,
                source_ports: None,
                destination_ports: None,
            },
            kind: header.kind,
            is_multipath: hops.is_some()
                || paths.is_empty() && find!(all, RouteAttribute::NhId).is_some(),
            paths,
            preferred_source: find!(all, RouteAttribute::PrefSource).and_then(ip),
            mtu: find!(metrics, RouteMetric::Mtu).copied(),
            advertised_mss: find!(metrics, RouteMetric::Advmss).copied(),
        })
    }

    /// What `keep` makes of each route of a table. The kernel skips the other tables.
    pub(crate) fn of_table<T>(
        netlink: &mut Netlink,
        table: u32,
        keep: impl Fn(Self) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut request = RouteMessage::default();
        request.attributes.push(RouteAttribute::Table(table));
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

/// A message leaves out the address of a prefix that covers everything.
fn prefix(family: AddressFamily, address: Option<IpAddr>, len: u8) -> Option<Prefix> {
    let any = match family {
        AddressFamily::Inet => IpAddr::from([0u8; 4]),
        AddressFamily::Inet6 => IpAddr::from([0u8; 16]),
        _ => return None,
    };
    Prefix::new(address.unwrap_or(any), len)
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(v4) => Some((*v4).into()),
        RouteAddress::Inet6(v6) => Some((*v6).into()),
        _ => None,
    }
}

fn gateway(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => ip(address),
        RouteAttribute::Via(RouteVia::Inet(v4)) => Some((*v4).into()),
        RouteAttribute::Via(RouteVia::Inet6(v6)) => Some((*v6).into()),
        _ => None,
    })
}
