//! The kernel's neighbour table. ARP and neighbour discovery stay the kernel's.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use socket2::{Domain, Socket, Type};

use crate::links::Mac;
use crate::netlink::{Netlink, attribute, family_and_octets, ip, push_attribute, u16_at, u32_at};

const HEADER_LEN: usize = 12;
const NTF_EXT_LEARNED: u8 = 0x10;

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
    router_flag: u8,
}

impl Neighbour {
    pub(crate) fn parse(payload: &[u8], interface: u32) -> Option<Self> {
        let attributes = payload.get(HEADER_LEN..)?;
        let (state, flags) = (u16_at(payload, 8)?, payload[10]);
        if ![libc::AF_INET, libc::AF_INET6].contains(&payload[0].into())
            || u32_at(payload, 4)? != interface
            || flags & libc::NTF_PROXY != 0
        {
            return None;
        }
        let confirmed = libc::NUD_REACHABLE | libc::NUD_PERMANENT | libc::NUD_NOARP;
        let usable = confirmed | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE;
        Some(Self {
            address: ip(attribute(attributes, libc::NDA_DST)?)?,
            mac: attribute(attributes, libc::NDA_LLADDR)
                .filter(|_| state & usable != 0)
                .and_then(|mac| mac.try_into().ok()),
            confirmed: state & confirmed != 0 || flags & NTF_EXT_LEARNED != 0,
            router_flag: flags & libc::NTF_ROUTER,
            is_dynamic: state & (libc::NUD_PERMANENT | libc::NUD_NOARP) == 0
                && flags & NTF_EXT_LEARNED == 0,
        })
    }

    pub(crate) fn all(netlink: &mut Netlink, interface: u32) -> io::Result<Vec<Self>> {
        let parse = |payload: &[u8]| Self::parse(payload, interface);
        netlink.dump(libc::RTM_GETNEIGH, &[0; HEADER_LEN], parse)
    }
}

fn request(address: IpAddr, interface: u32, state: u16, flags: u8) -> Vec<u8> {
    let (family, octets) = family_and_octets(address);
    let mut payload = vec![0; HEADER_LEN];
    payload[0] = family;
    payload[4..8].copy_from_slice(&interface.to_ne_bytes());
    payload[8..10].copy_from_slice(&state.to_ne_bytes());
    payload[10] = flags;
    push_attribute(&mut payload, libc::NDA_DST, &octets);
    payload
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
        libc::NUD_PROBE,
        neighbour.router_flag,
    );
    netlink
        .request(libc::RTM_NEWNEIGH, NLM_F_REPLACE, &payload, |_| Some(()))
        .map(drop)
}

/// Makes the kernel act as if it had a packet for `address`: resolve it, or confirm it if stale.
pub(crate) fn solicit(netlink: &mut Netlink, address: IpAddr, interface: u32) -> io::Result<()> {
    let payload = request(address, interface, 0, libc::NTF_USE);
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
