//! An immutable picture of the interface's addresses, routes and neighbours, for workers to read.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use super::messages::Link;

pub(crate) type Mac = [u8; 6];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LocalAddress {
    pub(crate) ip: IpAddr,
    pub(crate) prefix_len: u8,
    /// Neither tentative nor deprecated.
    pub(crate) preferred: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub(crate) prefix: IpAddr,
    pub(crate) prefix_len: u8,
    pub(crate) metric: u32,
    pub(crate) source: Option<IpAddr>,
    /// One entry per path, `None` where the destination is on the link. A reject route has none.
    pub(crate) gateways: Vec<Option<IpAddr>>,
}

/// The first `len` bits of an address, with its family.
type Prefix = (bool, u128);

fn prefix(address: IpAddr, len: u8) -> Prefix {
    let bits = match address {
        IpAddr::V4(v4) => u128::from(v4.to_bits()) << 96,
        IpAddr::V6(v6) => v6.to_bits(),
    };
    let host_bits = u128::MAX.checked_shr(len.into()).unwrap_or(0);
    (address.is_ipv4(), bits & !host_bits)
}

/// Longest-prefix matching, by one binary search per prefix length in use.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct RouteTable {
    longest_first: Vec<(u8, Vec<(Prefix, Route)>)>,
}

impl RouteTable {
    pub(crate) fn new(mut routes: Vec<Route>) -> Self {
        let key = |route: &Route| prefix(route.prefix, route.prefix_len);
        routes.sort_by_key(|route| (Reverse(route.prefix_len), key(route), route.metric));
        routes.dedup_by_key(|route| (route.prefix_len, key(route)));
        let longest_first = routes
            .chunk_by(|a, b| a.prefix_len == b.prefix_len)
            .map(|group| {
                let keyed = group.iter().map(|route| (key(route), route.clone()));
                (group[0].prefix_len, keyed.collect())
            })
            .collect();
        Self { longest_first }
    }

    fn lookup(&self, destination: IpAddr) -> Option<&Route> {
        self.longest_first.iter().find_map(|(len, routes)| {
            let wanted = prefix(destination, *len);
            let found = routes.binary_search_by_key(&wanted, |(key, _)| *key).ok()?;
            Some(&routes[found].1)
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Network {
    pub(crate) link: Link,
    pub(crate) addresses: Arc<[LocalAddress]>,
    pub(crate) routes: Arc<RouteTable>,
    /// Sorted by address.
    pub(crate) neighbours: Vec<(IpAddr, Mac)>,
}

impl Network {
    /// The neighbour that frames for `destination` go to. `spread` picks among equal paths.
    pub(crate) fn next_hop(&self, destination: IpAddr, spread: usize) -> Option<IpAddr> {
        let gateways = &self.routes.lookup(destination)?.gateways;
        let gateway = gateways[spread.checked_rem(gateways.len())?];
        Some(gateway.unwrap_or(destination))
    }

    pub(crate) fn mac_of(&self, neighbour: IpAddr) -> Option<Mac> {
        let found = self
            .neighbours
            .binary_search_by_key(&neighbour, |(address, _)| *address);
        found.ok().map(|index| self.neighbours[index].1)
    }

    pub(crate) fn ips(&self) -> Vec<IpAddr> {
        self.addresses.iter().map(|address| address.ip).collect()
    }

    pub(crate) fn has_address(&self, ip: IpAddr) -> bool {
        self.addresses.iter().any(|address| address.ip == ip)
    }

    /// The route's own source address if it has one. Otherwise the main rules of RFC 6724 §5: the
    /// same scope, then not deprecated, then on the next hop's subnet.
    pub(crate) fn source_for(&self, destination: IpAddr) -> Option<IpAddr> {
        let next_hop = self.next_hop(destination, 0)?;
        let from_route = self.routes.lookup(destination)?.source;
        from_route.filter(|ip| self.has_address(*ip)).or_else(|| {
            let shares_subnet = |address: &LocalAddress, other| {
                prefix(address.ip, address.prefix_len) == prefix(other, address.prefix_len)
            };
            self.addresses
                .iter()
                .filter(|address| address.ip.is_ipv4() == destination.is_ipv4())
                .min_by_key(|address| {
                    (
                        is_link_local(address.ip) != is_link_local(destination),
                        !address.preferred,
                        !shares_subnet(address, next_hop),
                    )
                })
                .map(|address| address.ip)
        })
    }
}

fn is_link_local(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    }
}

#[cfg(test)]
mod tests;
