//! Follows the kernel's view of one interface over netlink.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use netlink_packet_core::NLM_F_CREATE;
use socket2::{Domain, Socket, Type};

use super::messages::{self, Link, Neighbour};
use super::netlink::{Netlink, Notifications};
use super::routes::{Network, RouteTable};

const GROUPS: libc::c_int = libc::RTMGRP_LINK
    | libc::RTMGRP_NEIGH
    | libc::RTMGRP_IPV4_IFADDR
    | libc::RTMGRP_IPV6_IFADDR
    | libc::RTMGRP_IPV4_ROUTE
    | libc::RTMGRP_IPV6_ROUTE;

/// Its descriptor is readable when [`Monitor::update`] has something to do.
pub(crate) struct Monitor {
    name: String,
    requests: Netlink,
    notifications: Netlink,
    network: Network,
    neighbours: BTreeMap<IpAddr, Neighbour>,
}

impl Monitor {
    pub(crate) fn open(name: &str) -> io::Result<Self> {
        // Subscribing first means that no change falls between the dumps and the notifications.
        let notifications = Netlink::open(GROUPS as u32)?;
        let mut requests = Netlink::open(0)?;
        let link = find_link(&mut requests, name)?;
        let mut monitor = Self {
            name: name.to_owned(),
            requests,
            notifications,
            network: Network {
                link,
                ..Network::default()
            },
            neighbours: BTreeMap::new(),
        };
        monitor.read_configuration()?;
        monitor.read_neighbours()?;
        monitor.list_resolved();
        Ok(monitor)
    }

    pub(crate) fn network(&self) -> &Network {
        &self.network
    }

    /// Applies the changes that the kernel has announced.
    ///
    /// # Errors
    /// The interface is gone.
    pub(crate) fn update(&mut self) -> io::Result<()> {
        let index = self.network.link.index;
        let neighbours = &mut self.neighbours;
        let mut reconfigured = false;
        let outcome = self.notifications.drain(|kind, payload| match kind {
            libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                let Some(neighbour) = messages::neighbour(payload, index) else {
                    return;
                };
                if kind == libc::RTM_NEWNEIGH {
                    neighbours.insert(neighbour.address, neighbour);
                } else {
                    neighbours.remove(&neighbour.address);
                }
            }
            // A route that moved to another interface no longer names ours, so all of them count.
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => reconfigured = true,
            _ => reconfigured |= messages::interface_index(payload) == Some(index),
        })?;
        // Reading everything again is the only safe way: IPv4 routes go unannounced when their
        // link or address does.
        if reconfigured || outcome == Notifications::Overrun {
            self.read_configuration()?;
            self.read_neighbours()?;
        }
        self.list_resolved();
        Ok(())
    }

    /// Whether the kernel's entry for a neighbour needs nothing from us.
    pub(crate) fn is_settled(&self, address: IpAddr) -> bool {
        self.neighbours
            .get(&address)
            .is_some_and(|neighbour| neighbour.settled)
    }

    /// Has the kernel resolve or confirm a neighbour. It never sees our packets, so it would not.
    pub(crate) fn solicit(&mut self, address: IpAddr) -> io::Result<()> {
        let payload = messages::use_neighbour_request(address, self.network.link.index);
        let asked = self
            .requests
            .request(libc::RTM_NEWNEIGH, NLM_F_CREATE, &payload, |_| Some(()));
        match asked {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                send_empty_datagram(address, self.network.link.index)
            }
            asked => asked.map(drop),
        }
    }

    fn read_configuration(&mut self) -> io::Result<()> {
        let index = self.network.link.index;
        let request = messages::link_request(index);
        let links = self
            .requests
            .request(libc::RTM_GETLINK, 0, &request, messages::link);
        self.network.link = match links {
            Ok(mut links) => links.pop(),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => None,
            Err(error) => return Err(error),
        }
        .ok_or_else(|| interface_gone(&self.name))?;

        let addresses =
            self.requests
                .dump(libc::RTM_GETADDR, messages::ADDRESS_HEADER_LEN, |payload| {
                    messages::address(payload, index)
                })?;
        self.network.addresses = addresses.into();
        let routes =
            self.requests
                .dump(libc::RTM_GETROUTE, messages::ROUTE_HEADER_LEN, |payload| {
                    messages::route(payload, index)
                })?;
        self.network.routes = Arc::new(RouteTable::new(routes));
        Ok(())
    }

    fn read_neighbours(&mut self) -> io::Result<()> {
        let index = self.network.link.index;
        let parse = |payload: &[u8]| {
            messages::neighbour(payload, index).map(|neighbour| (neighbour.address, neighbour))
        };
        let found =
            self.requests
                .dump(libc::RTM_GETNEIGH, messages::NEIGHBOUR_HEADER_LEN, parse)?;
        self.neighbours = found.into_iter().collect();
        Ok(())
    }

    fn list_resolved(&mut self) {
        self.network.neighbours = self
            .neighbours
            .values()
            .filter_map(|neighbour| Some((neighbour.address, neighbour.mac?)))
            .collect();
    }
}

impl AsFd for Monitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }
}

/// Without CAP_NET_ADMIN, the way to have a neighbour resolved is to give the kernel a packet for it.
fn send_empty_datagram(neighbour: IpAddr, interface: u32) -> io::Result<()> {
    const DISCARD_PORT: u16 = 9;
    let target = SocketAddr::new(neighbour, DISCARD_PORT);
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM.nonblocking(), None)?;
    // On Linux this is the same option for both families.
    socket.bind_device_by_index_v4(NonZeroU32::new(interface))?;
    socket.send_to(&[], &target.into()).map(drop)
}

pub(crate) fn interface_gone(name: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::NotFound,
        format!("interface {name} was deleted: start again once it is back"),
    )
}

fn find_link(requests: &mut Netlink, name: &str) -> io::Result<Link> {
    let links = requests.dump(libc::RTM_GETLINK, messages::LINK_HEADER_LEN, |payload| {
        messages::link_name(payload).zip(messages::link(payload))
    })?;
    let usable: Vec<&str> = links
        .iter()
        .filter(|(_, link)| link.mac.is_some())
        .map(|(name, _)| name.as_str())
        .take(8)
        .collect();
    let remedy = match usable.as_slice() {
        [] => "this network namespace has no Ethernet interface to use instead".to_owned(),
        names => format!("choose one of {}", names.join(", ")),
    };
    let (kind, message) = match links.iter().find(|(found, _)| found == name) {
        None => (
            io::ErrorKind::NotFound,
            format!("there is no interface named {name:?}: {remedy}"),
        ),
        Some((_, link)) if link.mac.is_none() => (
            io::ErrorKind::Unsupported,
            format!("{name} is not an Ethernet interface: {remedy}"),
        ),
        Some((_, link)) if !link.up => (
            io::ErrorKind::NetworkDown,
            format!("{name} is down: run `ip link set {name} up`"),
        ),
        Some((_, link)) => return Ok(link.clone()),
    };
    Err(io::Error::new(kind, message))
}

#[cfg(test)]
mod tests;
