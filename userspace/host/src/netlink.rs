//! A netlink socket: requests, dumps and notifications.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    DecodeError, Emitable, NetlinkBuffer, NetlinkHeader, NlaBuffer, NlasIterator, parse_i32,
};
use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST};
use netlink_packet_route::AddressFamily;
use netlink_sys::{Socket, SocketAddr};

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
        payload: &dyn Emitable,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        Ok(self.exchange(kind, flags | NLM_F_ACK, payload, &parse)?.0)
    }

    /// Lists every object of a kind that `request` selects.
    pub(crate) fn dump<T>(
        &mut self,
        kind: u16,
        request: &dyn Emitable,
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
        payload: &dyn Emitable,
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
                        return match message.payload().get(..4).map(parse_i32) {
                            Some(Ok(code)) if code < 0 => Err(io::Error::from_raw_os_error(-code)),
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

    fn send(&mut self, kind: u16, flags: u16, payload: &dyn Emitable) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut header = NetlinkHeader::default();
        let mut message = vec![0; header.buffer_len() + payload.buffer_len()];
        (header.length, header.sequence_number) = (message.len() as u32, self.sequence);
        (header.message_type, header.flags) = (kind, flags | NLM_F_REQUEST);
        header.emit(&mut message);
        payload.emit(&mut message[header.buffer_len()..]);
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
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let len = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(len..).unwrap_or_default();
        Some(message)
    })
}

pub(crate) type RawAttribute<'a> = NlaBuffer<&'a [u8]>;

/// The attributes that follow `header`, each as `parse` reads it.
///
/// The crate's own parsers refuse a whole message for one attribute, such as an alias that is not
/// UTF-8. That would hide a link or a route, so here only the attribute is left out.
pub(crate) fn attributes<'a, T>(
    payload: &'a [u8],
    header: &dyn Emitable,
    parse: impl Fn(&RawAttribute<'a>) -> Result<T, DecodeError>,
) -> Vec<T> {
    let all = raw_attributes(payload.get(header.buffer_len()..).unwrap_or_default());
    all.filter_map(|attribute| parse(&attribute).ok()).collect()
}

pub(crate) fn raw_attributes(bytes: &[u8]) -> impl Iterator<Item = RawAttribute<'_>> {
    NlasIterator::new(bytes).map_while(Result::ok)
}

/// The first attribute of a kind, unparsed.
pub(crate) fn raw_attribute(bytes: &[u8], kind: u16) -> Option<RawAttribute<'_>> {
    raw_attributes(bytes).find(|attribute| attribute.kind() == kind)
}

/// The value of the first of a list of attributes that is the given variant.
macro_rules! find {
    ($attributes:expr, $variant:path) => {
        $attributes.iter().find_map(|attribute| match attribute {
            $variant(value) => Some(value),
            _ => None,
        })
    };
}
pub(crate) use find;

pub(crate) fn family_of(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}
