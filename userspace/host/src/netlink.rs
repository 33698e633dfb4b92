//! A netlink socket: requests, dumps and notifications.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST};
use netlink_packet_core::{NetlinkBuffer, NlasIterator};
use netlink_sys::{Socket, SocketAddr};

const HEADER_LEN: usize = 16;
const DATAGRAM_LEN: usize = 64 << 10;
/// A dump that a change interrupted is repeated this often. After that it is used as it is, since
/// the change's own notification leads to another.
const DUMP_ATTEMPTS: usize = 4;

pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    datagram: Vec<u8>,
}

/// What [`Netlink::drain`] found.
#[derive(PartialEq, Eq)]
pub(crate) enum Notifications {
    Complete,
    /// The socket overflowed, so changes were missed.
    Overrun,
}

impl Netlink {
    /// `groups` is a mask of the notifications to receive.
    pub(crate) fn open(groups: u32) -> io::Result<Self> {
        let netlink = Self::open_protocol(libc::NETLINK_ROUTE, groups)?;
        // Only then does the kernel heed the filters of a dump.
        netlink.socket.set_netlink_get_strict_chk(true)?;
        Ok(netlink)
    }

    pub(crate) fn open_protocol(protocol: libc::c_int, groups: u32) -> io::Result<Self> {
        let mut socket = Socket::new(protocol as isize)?;
        socket.bind(&SocketAddr::new(0, groups))?;
        Ok(Self {
            socket,
            sequence: 0,
            datagram: Vec::with_capacity(DATAGRAM_LEN),
        })
    }

    /// Sends a request and returns its answers, as `parse` reads them.
    pub(crate) fn request<T>(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        Ok(self.exchange(kind, flags | NLM_F_ACK, payload, &parse)?.0)
    }

    /// Lists every object of a kind that `request` selects.
    pub(crate) fn dump<T>(
        &mut self,
        kind: u16,
        request: &[u8],
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 1..DUMP_ATTEMPTS {
            let (objects, flags) = self.exchange(kind, NLM_F_DUMP, request, &parse)?;
            if flags & NLM_F_DUMP_INTR == 0 {
                return Ok(objects);
            }
        }
        Ok(self.exchange(kind, NLM_F_DUMP, request, &parse)?.0)
    }

    /// Returns the answers and the union of their flags.
    fn exchange<T>(
        &mut self,
        kind: u16,
        flags: u16,
        payload: &[u8],
        parse: &impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<(Vec<T>, u16)> {
        self.send(kind, flags, payload)?;
        let (mut answers, mut seen_flags) = (Vec::new(), 0);
        loop {
            self.receive(0)?;
            for message in messages(&self.datagram) {
                if message.sequence_number() != self.sequence {
                    continue;
                }
                seen_flags |= message.flags();
                match i32::from(message.message_type()) {
                    libc::NLMSG_DONE | libc::NLMSG_ERROR => {
                        return match u32_at(message.payload(), 0).map(u32::cast_signed) {
                            Some(code) if code < 0 => Err(io::Error::from_raw_os_error(-code)),
                            _ => Ok((answers, seen_flags)),
                        };
                    }
                    _ => answers.extend(parse(message.payload())),
                }
            }
        }
    }

    /// Passes the type and payload of each waiting notification to `each`.
    pub(crate) fn drain(&mut self, mut each: impl FnMut(u16, &[u8])) -> io::Result<Notifications> {
        let mut outcome = Notifications::Complete;
        loop {
            match self.receive(libc::MSG_DONTWAIT) {
                Ok(()) => messages(&self.datagram)
                    .for_each(|message| each(message.message_type(), message.payload())),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(outcome),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    outcome = Notifications::Overrun;
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn send(&mut self, kind: u16, flags: u16, payload: &[u8]) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = Vec::with_capacity(HEADER_LEN + payload.len());
        message.extend(((HEADER_LEN + payload.len()) as u32).to_ne_bytes());
        message.extend(kind.to_ne_bytes());
        message.extend((flags | NLM_F_REQUEST).to_ne_bytes());
        message.extend(self.sequence.to_ne_bytes());
        message.extend(0u32.to_ne_bytes());
        message.extend(payload);
        self.socket.send(&message, 0).map(drop)
    }

    fn receive(&mut self, flags: libc::c_int) -> io::Result<()> {
        loop {
            self.datagram.clear();
            match self.socket.recv(&mut self.datagram, flags) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result.map(drop),
            }
        }
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

pub(crate) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new(datagram).ok()?;
        let len = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(len..).unwrap_or_default();
        Some(message)
    })
}

pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub(crate) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// The kind and value of each attribute.
pub(crate) fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let all = NlasIterator::new(bytes).into_iter().flatten();
    all.map(|attribute| (attribute.kind_bare(), attribute.value()))
}

/// The value of the first attribute of a kind.
pub(crate) fn attribute(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(found, value)| (found == kind).then_some(value))
}

pub(crate) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)).into_owned()
}

pub(crate) fn ip(value: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(value)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from))
        .ok()
}

pub(crate) fn family_and_octets(address: IpAddr) -> (u8, Vec<u8>) {
    match address {
        IpAddr::V4(v4) => (libc::AF_INET as u8, v4.octets().to_vec()),
        IpAddr::V6(v6) => (libc::AF_INET6 as u8, v6.octets().to_vec()),
    }
}

pub(crate) fn push_attribute(payload: &mut Vec<u8>, kind: u16, value: &[u8]) {
    payload.extend((4 + value.len() as u16).to_ne_bytes());
    payload.extend(kind.to_ne_bytes());
    payload.extend(value);
    payload.resize(payload.len().next_multiple_of(4), 0);
}
