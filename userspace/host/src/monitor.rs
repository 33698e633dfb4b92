//! Follows the kernel's view of one interface over netlink.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_route::route::RouteType;
use socket2::{Domain, Socket, Type};

use crate::addresses;
use crate::links::{Kind, Link, RxDrops};
use crate::neighbours::{self, Neighbour};
use crate::netlink::{Netlink, Notifications};
use crate::network::Network;
use crate::router::Path;
use crate::routes::classes::Classes;
use crate::routes::messages::{Route, Selector};
use crate::routes::routed::RoutedPrefixes;

const GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_NEXTHOP,
];
const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;
const NEIGHBOURS_PROBED: usize = 3;

/// What an update found to be different.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub links: bool,
    pub addresses: bool,
    pub routes: bool,
    pub neighbours: bool,
    pub sysctls: bool,
}

/// What must be read again.
#[derive(Default)]
struct Outdated {
    links: bool,
    addresses: bool,
    tables: bool,
    neighbours: bool,
}

/// Its descriptor is readable when [`Monitor::update`] has something to do.
pub struct Monitor {
    requests: Netlink,
    notifications: Netlink,
    /// Never bound or used. Its TTL is the namespace's default, even where /proc/sys is hidden.
    ttl_source: Socket,
    network: Network,
    links: Vec<Link>,
    neighbours: BTreeMap<IpAddr, Neighbour>,
    /// Those that last answered a query, the latest first.
    last_confirmed: Vec<IpAddr>,
    /// Those that answers have named. The kernel turns away from one that fails, unannounced.
    gateways: BTreeSet<IpAddr>,
    /// The tables that a rule leads to. Routes of others cannot matter.
    tables: BTreeSet<u32>,
    /// Since the tables were last read. Each may have left needless boundaries in the classes.
    routes_deleted: usize,
}

impl Monitor {
    pub fn open(interface: &Link) -> io::Result<Self> {
        // Subscribing first means that no change falls between the dumps and the notifications.
        let groups = GROUPS.iter().map(|group| 1 << (group - 1)).sum();
        let mut monitor = Self {
            notifications: Netlink::open(groups)?,
            requests: Netlink::open(0)?,
            ttl_source: Socket::new(Domain::IPV4, Type::DGRAM, None)?,
            network: Network {
                link: interface.clone(),
                ..Network::default()
            },
            links: Vec::new(),
            neighbours: BTreeMap::new(),
            last_confirmed: Vec::new(),
            gateways: BTreeSet::new(),
            tables: BTreeSet::new(),
            routes_deleted: 0,
        };
        monitor.read(Outdated::everything(), &mut Changes::default())?;
        monitor.poll_sysctls(&mut Changes::default())?;
        Ok(monitor)
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// Applies the changes that the kernel has announced.
    ///
    /// # Errors
    /// The interface is gone.
    pub fn update(&mut self) -> io::Result<Changes> {
        let (index, local_table) = (self.network.link.index, self.local_table());
        let (mut outdated, mut changes) = (Outdated::default(), Changes::default());
        let (mut added, mut lost_gateways) = (Vec::new(), Vec::new());
        let outcome = self.notifications.drain(|kind, payload| match kind {
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                if let Some(neighbour) = Neighbour::parse(payload, index) {
                    let (old, mac) = match kind {
                        libc::RTM_NEWNEIGH => (
                            self.neighbours.insert(neighbour.address, neighbour),
                            neighbour.mac,
                        ),
                        _ => (self.neighbours.remove(&neighbour.address), None),
                    };
                    if neighbour.confirmed && neighbour.is_dynamic {
                        self.last_confirmed
                            .retain(|other| *other != neighbour.address);
                        self.last_confirmed.truncate(NEIGHBOURS_PROBED - 1);
                        self.last_confirmed.insert(0, neighbour.address);
                    }
                    let old_mac = old.and_then(|old| old.mac);
                    changes.neighbours |= old_mac != mac;
                    if old_mac.and(mac).is_none() && self.gateways.contains(&neighbour.address) {
                        changes.routes = true;
                        lost_gateways.extend(old_mac.and(Some(neighbour.address)));
                    }
                }
            }
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                let Some(route) = Route::parse(payload) else {
                    return;
                };
                let table = route.selector.table;
                outdated.addresses |= table == local_table && route.kind == RouteType::Local;
                if self.tables.contains(&table) {
                    self.network.routed.add(&route, index);
                    changes.routes = true;
                    self.routes_deleted += usize::from(kind == libc::RTM_DELROUTE);
                    added.push(route.selector);
                }
            }
            libc::RTM_NEWRULE | libc::RTM_DELRULE => outdated.tables = true,
            libc::RTM_NEWLINK | libc::RTM_DELLINK => outdated.links = true,
            libc::RTM_NEWADDR | libc::RTM_DELADDR => outdated.addresses = true,
            _ => changes.routes = true,
        })?;
        for gateway in lost_gateways {
            // It may only have a new MAC. Once its flows have gone elsewhere, nothing would ask.
            let _ = self.solicit(gateway);
        }
        self.network.classes.add(&added);
        outdated.tables |= self.routes_deleted > self.network.classes.boundaries() / 4;
        if outcome == Notifications::Overrun {
            outdated = Outdated::everything();
        }
        self.read(outdated, &mut changes)?;
        Ok(changes)
    }

    /// Reads one link afresh, since not all of its changes are announced. `None` if it is gone.
    pub fn poll_link(&mut self, index: u32, changes: &mut Changes) -> io::Result<Option<RxDrops>> {
        let found = Link::read(&mut self.requests, index)?;
        if !found
            .as_ref()
            .is_some_and(|(link, _)| self.links.contains(link))
        {
            let outdated = Outdated {
                links: true,
                ..Outdated::default()
            };
            self.read(outdated, changes)?;
        }
        Ok(found.map(|(_, rx_drops)| rx_drops))
    }

    /// Reads the settings whose changes the kernel never announces.
    pub fn poll_sysctls(&mut self, changes: &mut Changes) -> io::Result<()> {
        let ttl = self.ttl_source.ttl_v4()?.try_into().unwrap_or(u8::MAX);
        changes.sysctls |= std::mem::replace(&mut self.network.default_ttl, ttl) != ttl;
        Ok(())
    }

    /// From now on, the failure or return of a gateway of this path is a change of routes.
    pub fn watch(&mut self, path: &Path) {
        if let Path::Through { gateways, .. } = path {
            self.gateways.extend(gateways.iter().flatten());
        }
    }

    /// Whether the kernel's entry for a neighbour needs nothing from us.
    pub fn is_confirmed(&self, address: IpAddr) -> bool {
        self.neighbours
            .get(&address)
            .is_some_and(|neighbour| neighbour.confirmed)
    }

    /// Has the kernel resolve or confirm a neighbour. It never sees our packets, so it would not.
    pub fn solicit(&mut self, address: IpAddr) -> io::Result<()> {
        neighbours::solicit(&mut self.requests, address, self.network.link.index)
    }

    /// Has the kernel query the few neighbours that are likeliest to answer, and returns them.
    /// Each [is confirmed](Self::is_confirmed) again once it has answered.
    pub fn probe_neighbours(&mut self) -> Vec<IpAddr> {
        let is_likely = |neighbour: &&Neighbour| neighbour.is_dynamic && neighbour.mac.is_some();
        let mut candidates: Vec<_> = self
            .neighbours
            .values()
            .filter(is_likely)
            .copied()
            .collect();
        candidates.sort_by_key(|one| (!self.last_confirmed.contains(&one.address), !one.confirmed));
        candidates.truncate(NEIGHBOURS_PROBED);
        let interface = self.network.link.index;
        candidates.retain(|one| neighbours::probe(&mut self.requests, one, interface).is_ok());
        candidates.iter().map(|one| one.address).collect()
    }

    fn local_table(&self) -> u32 {
        self.network.vrf_table.unwrap_or(LOCAL_TABLE)
    }

    fn read(&mut self, mut outdated: Outdated, changes: &mut Changes) -> io::Result<()> {
        if outdated.links {
            let vrf_table = self.network.vrf_table;
            changes.links |= self.read_links()?;
            outdated.tables |= vrf_table != self.network.vrf_table;
        }
        if outdated.links || outdated.addresses {
            let table = self.local_table();
            changes.addresses |=
                addresses::read(&mut self.requests, &self.links, table, &mut self.network)?;
        }
        if outdated.tables {
            self.read_tables()?;
        }
        if outdated.neighbours {
            let all = Neighbour::all(&mut self.requests, self.network.link.index)?;
            self.neighbours = all.into_iter().map(|one| (one.address, one)).collect();
            changes.neighbours = true;
        }
        if changes.neighbours {
            let resolved = |neighbour: &Neighbour| Some((neighbour.address, neighbour.mac?));
            self.network.neighbours = self.neighbours.values().filter_map(resolved).collect();
        }
        // IPv4 routes go unannounced when their link or address does.
        changes.routes |= changes.links || outdated.addresses || outdated.tables;
        self.network.routes_version += u64::from(changes.routes);
        Ok(())
    }

    /// Says whether any is different.
    fn read_links(&mut self) -> io::Result<bool> {
        let (mut links, ours) = (Link::all(&mut self.requests)?, self.network.link.index);
        // A dump that changes keep interrupting can miss a link.
        if links.iter().all(|link| link.index != ours) {
            links.extend(Link::read(&mut self.requests, ours)?.map(|(link, _)| link));
        }
        let find = |index| links.iter().find(|link| Some(link.index) == index);
        let old_name = &self.network.link.name;
        let interface = find(Some(ours)).ok_or_else(|| interface_gone(old_name))?;
        if interface.name != *old_name {
            tracing::info!(
                "{old_name} is now {}: give that name to the tools and to a replacement",
                interface.name
            );
        }
        self.network.link = interface.clone();
        self.network.vrf_table = match find(self.network.link.master).map(|master| &master.kind) {
            Some(Kind::Vrf { table }) => Some(*table),
            _ => None,
        };
        Ok(std::mem::replace(&mut self.links, links) != self.links)
    }

    fn read_tables(&mut self) -> io::Result<()> {
        let mut selectors = Selector::of_rules(&mut self.requests)?;
        let named = selectors.iter().map(|rule| rule.table);
        self.tables = named.chain(self.network.vrf_table).collect();
        self.tables.insert(libc::RT_TABLE_MAIN.into());
        // No client has an address of the local table.
        self.tables
            .retain(|table| ![0, LOCAL_TABLE].contains(table));
        let (routed, interface) = (
            RefCell::new(RoutedPrefixes::default()),
            self.network.link.index,
        );
        for table in &self.tables {
            selectors.extend(Route::of_table(&mut self.requests, *table, |route| {
                routed.borrow_mut().add(&route, interface);
                Some(route.selector)
            })?);
        }
        self.network.classes = Classes::new(&selectors);
        self.network.routed = routed.into_inner();
        self.routes_deleted = 0;
        self.gateways.clear();
        Ok(())
    }
}

impl Outdated {
    fn everything() -> Self {
        Self {
            links: true,
            addresses: true,
            tables: true,
            neighbours: true,
        }
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }
}

pub fn interface_gone(name: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::NotFound,
        format!("interface {name} was deleted: start again once it is back"),
    )
}

#[cfg(test)]
mod tests;
