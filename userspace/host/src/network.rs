//! An immutable snapshot of the interface, its addresses, routes and neighbours, for workers to read.

use std::net::IpAddr;
use std::sync::Arc;

use shunt_xdp::Prefix;

use crate::links::{Link, Mac};
use crate::routes::classes::Classes;
use crate::routes::routed::RoutedPrefixes;

#[derive(Clone, Debug, Default)]
pub struct Network {
    pub link: Link,
    /// The table of the VRF that the interface is in.
    pub vrf_table: Option<u32>,
    /// The interface's own addresses, even while they are tentative.
    pub own_addresses: Arc<[IpAddr]>,
    /// Those that are meant for its clients: its own, and those on `lo`, on dummy devices and on
    /// its macvlans.
    pub service_addresses: Arc<[IpAddr]>,
    /// The other addresses of the host, each with the name of its interface.
    pub other_addresses: Arc<[(IpAddr, String)]>,
    /// Those of the macvlans on the interface, as VRRP uses them.
    pub virtual_macs: Arc<[Mac]>,
    /// `net.ipv4.ip_default_ttl`.
    pub default_ttl: u8,
    /// All that the kernel would accept a connection to from this interface, wherever they sit.
    pub local: Arc<[Prefix]>,
    pub classes: Classes,
    pub routed: RoutedPrefixes,
    /// Changes whenever the kernel's choice of a route may have.
    pub routes_version: u64,
    /// Sorted by address.
    pub neighbours: Arc<[(IpAddr, Mac)]>,
}

impl Network {
    pub fn mac_of(&self, neighbour: IpAddr) -> Option<Mac> {
        let found = self
            .neighbours
            .binary_search_by_key(&neighbour, |(address, _)| *address);
        found.ok().map(|index| self.neighbours[index].1)
    }

    /// The default TTL for IPv4, and the default hop limit for IPv6.
    pub fn hop_limits(&self) -> [u8; 2] {
        let ipv6 = self.link.ipv6_hop_limit;
        [self.default_ttl, ipv6.unwrap_or(self.default_ttl)]
    }

    pub fn is_local(&self, ip: IpAddr) -> bool {
        self.local.iter().any(|prefix| prefix.contains(ip))
    }
}
