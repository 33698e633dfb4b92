//! The addresses that are assigned to the namespace's links.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::Parseable;
use netlink_packet_route::address::{AddressAttribute, AddressHeader, AddressHeaderFlags};
use netlink_packet_route::route::RouteType;
use shunt_xdp::Prefix;

use crate::links::{Kind, Link};
use crate::netlink::{Netlink, attributes, find};
use crate::network::Network;
use crate::routes::messages::Route;
use crate::zone::is_link_local;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) ip: IpAddr,
    pub(crate) link: u32,
}

impl Address {
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let header = AddressHeader::parse(payload).ok()?;
        if header.flags.contains(AddressHeaderFlags::Dadfailed) {
            return None;
        }
        let all = attributes(payload, &header, AddressAttribute::parse);
        // `Address` is the peer's when the link has one.
        let ip = find!(all, AddressAttribute::Local).or(find!(all, AddressAttribute::Address))?;
        Some(Self {
            ip: *ip,
            link: header.index,
        })
    }

    fn all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        netlink.dump(libc::RTM_GETADDR, &AddressHeader::default(), Self::parse)
    }
}

/// Brings the addresses of `network` up to date, and says whether the served ones have changed.
pub(crate) fn read(
    netlink: &mut Netlink,
    links: &[Link],
    local_table: u32,
    network: &mut Network,
) -> io::Result<bool> {
    let interface = &network.link;
    let is_reachable = |ip: IpAddr, link: u32| {
        !ip.is_loopback() && (link == interface.index || !is_link_local(ip))
    };
    let mut local: Vec<Prefix> = Route::of_table(netlink, local_table, |route| {
        let (prefix, link) = (route.selector.destination, route.paths.first()?.0);
        (route.kind == RouteType::Local && is_reachable(prefix.first_address(), link))
            .then_some(prefix)
    })?;
    local.sort_unstable();
    local.dedup();

    let is_virtual = |link: &Link| link.up && link.is_virtual_on(interface);
    let macs = links.iter().filter(|link| is_virtual(link));
    let macs = Vec::from_iter(macs.filter_map(|link| link.mac));
    let (mut own, mut services, mut others) = (Vec::new(), Vec::new(), Vec::new());
    for Address { ip, link } in Address::all(netlink)? {
        let holder = links.iter().find(|holder| holder.index == link);
        let Some(holder) = holder.filter(|_| link == interface.index || is_reachable(ip, link))
        else {
            continue;
        };
        let is_dummy = matches!(&holder.kind, Kind::Other(kind) if kind == "dummy");
        if link == interface.index {
            own.push(ip);
        } else if holder.is_loopback || is_dummy || is_virtual(holder) {
            services.push(ip);
        } else {
            others.push((ip, holder.name.clone()));
        }
    }
    let services = [&*own, &services].concat();

    let changed = *network.local != local
        || *network.service_addresses != services
        || *network.virtual_macs != macs;
    (network.own_addresses, network.service_addresses) = (own.into(), services.into());
    (network.other_addresses, network.virtual_macs) = (others.into(), macs.into());
    network.local = local.into();
    Ok(changed)
}
