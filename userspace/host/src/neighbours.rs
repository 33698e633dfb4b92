//! The kernel's neighbour table. ARP and neighbour discovery stay the kernel's.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE, ParseableParametrized};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourHeader, NeighbourMessage,
    NeighbourState,
};
use socket2::{Domain, Socket, Type};

use crate::links::Mac;
use crate::netlink::{Netlink, attributes, family_of, find};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Neighbour {
    pub(crate) address: IpAddr,
    pub(crate) mac: Option<Mac>,
    /// Recently confirmed, or set by someone else. Asking the kernel to use such an entry would at
    /// best do nothing, and at worst make a permanent one dynamic.
    pub(crate) confirmed: bool,
    /// The kernel resolved it by itself, so it answers queries.
    pub(crate) is_dynamic: bool,
    /// An update without it would make the kernel forget that this is a router.
    router_flag: NeighbourFlags,
}

impl Neighbour {
    pub(crate) fn parse(payload: &[u8], interface: u32) -> Option<Self> {
        use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable, Stale};
        let header = NeighbourHeader::parse(payload).ok()?;
        if header.ifindex != interface || header.flags.contains(NeighbourFlags::Proxy) {
            return None;
        }
        let all = attributes(payload, &header, |raw| {
            NeighbourAttribute::parse_with_param(raw, header.family)
        });
        let is_static = matches!(header.state, Permanent | Noarp);
        let is_usable = is_static || matches!(header.state, Reachable | Stale | Delay | Probe);
        let is_dynamic = !is_static && !header.flags.contains(NeighbourFlags::ExtLearned);
        Some(Self {
            address: match find!(all, NeighbourAttribute::Destination)? {
                NeighbourAddress::Inet(v4) => (*v4).into(),
                NeighbourAddress::Inet6(v6) => (*v6).into(),
                _ => return None,
            },
            mac: find!(all, NeighbourAttribute::LinkLayerAddress)
                .filter(|_| is_usable)
                .and_then(|mac| mac.as_slice().try_into().ok()),
            confirmed: header.state == Reachable || !is_dynamic,
            router_flag: header.flags & NeighbourFlags::Router,
            is_dynamic,
        })
    }

    pub(crate) fn all(netlink: &mut Netlink, interface: u32) -> io::Result<Vec<Self>> {
        let parse = |payload: &[u8]| Self::parse(payload, interface);
        netlink.dump(libc::RTM_GETNEIGH, &NeighbourHeader::default(), parse)
    }
}

fn request(
    address: IpAddr,
    interface: u32,
    state: NeighbourState,
    flags: NeighbourFlags,
) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    let header = &mut message.header;
    (header.family, header.ifindex) = (family_of(address), interface);
    (header.state, header.flags) = (state, flags);
    message.attributes = vec![NeighbourAttribute::Destination(match address {
        IpAddr::V4(v4) => NeighbourAddress::Inet(v4),
        IpAddr::V6(v6) => NeighbourAddress::Inet6(v6),
    })];
    message
}

/// Makes the kernel query a neighbour that it has resolved, now. This needs CAP_NET_ADMIN.
pub(crate) fn probe(
    netlink: &mut Netlink,
    neighbour: &Neighbour,
    interface: u32,
) -> io::Result<()> {
    let payload = request(
        neighbour.address,
        interface,
        NeighbourState::Probe,
        neighbour.router_flag,
    );
    netlink
        .request(libc::RTM_NEWNEIGH, NLM_F_REPLACE, &payload, |_| Some(()))
        .map(drop)
}

/// Makes the kernel act as if it had a packet for `address`: resolve it, or confirm it if stale.
pub(crate) fn solicit(netlink: &mut Netlink, address: IpAddr, interface: u32) -> io::Result<()> {
    let payload = request(
        address,
        interface,
        NeighbourState::None,
        NeighbourFlags::Use,
    );
    match netlink.request(libc::RTM_NEWNEIGH, NLM_F_CREATE, &payload, |_| Some(())) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            send_empty_datagram(address, interface)
        }
        asked => asked.map(drop),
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
