//! A packet socket that only sends, with a virtio header that has the device segment and checksum.

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;

use shunt_wire::{HeaderLayout, LargeSegment, MAX_HEADERS};
use socket2::{Domain, SockFilter, Socket, Type};

/// The kernel doubles it. That is eight segments, or 160 µs at 25 Gbit/s.
const SEND_BUFFER: i32 = 256 << 10;
/// Text in more pieces than this is copied into one first.
const MOST_PIECES: usize = 30;
/// Of `struct virtio_net_hdr`.
const NEEDS_CHECKSUM: u8 = 1;
const GSO_NONE: u8 = 0;
const GSO_TCP_V4: u8 = 1;
const GSO_TCP_V6: u8 = 4;

pub(super) struct PacketSocket {
    socket: Socket,
    joined: Vec<u8>,
}

impl PacketSocket {
    /// It is bound to no device, so it can follow a bond's members without privileges.
    pub(super) fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        // Otherwise a process that has given up its privileges could bind it, and read any traffic.
        let drop_all = SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
        socket.attach_filter(&[drop_all])?;
        set_option(&socket, libc::SOL_SOCKET, libc::SO_LOCK_FILTER, 1)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
        // As AF_XDP does. A refusal is then reported, where a queue would drop in silence.
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, 1)?;
        set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, SEND_BUFFER)
            .or_else(|_| socket.set_send_buffer_size(SEND_BUFFER as usize))?;
        Ok(Self {
            socket,
            joined: Vec::new(),
        })
    }

    /// Returns the bytes of all the frames that the segment makes. On an error none has left.
    pub(super) fn send<'t>(
        &mut self,
        device: u32,
        segment: &LargeSegment<'_>,
        mut text: impl Iterator<Item = &'t [u8]>,
    ) -> io::Result<usize> {
        let mut headers = [0; MAX_HEADERS];
        let layout = segment.write_headers(&mut headers);
        let virtio = virtio_header(segment, layout);
        let mut parts = [IoSlice::new(&[]); 2 + MOST_PIECES + 1];
        parts[0] = IoSlice::new(virtio.as_flattened());
        parts[1] = IoSlice::new(&headers[..layout.text_start]);
        let mut count = 2;
        for piece in text.by_ref().take(MOST_PIECES) {
            parts[count] = IoSlice::new(piece);
            count += 1;
        }
        self.joined.clear();
        text.for_each(|piece| self.joined.extend_from_slice(piece));
        parts[count] = IoSlice::new(&self.joined);

        let mut address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: u16::from_ne_bytes([headers[12], headers[13]]),
            sll_ifindex: device as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        // SAFETY: it is a C structure of integers and pointers, for which zero is valid.
        let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
        message.msg_name = (&raw mut address).cast();
        message.msg_namelen = size_of_val(&address) as _;
        message.msg_iov = parts.as_mut_ptr().cast();
        message.msg_iovlen = (count + 1) as _;
        // SAFETY: an `IoSlice` is an `iovec`, and the kernel only reads the address and the parts,
        // which outlive the call.
        if unsafe { libc::sendmsg(self.socket.as_raw_fd(), &message, 0) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(segment.frames() * layout.text_start + segment.text_len)
    }

    /// What the devices have not finished with, including the kernel's overhead.
    pub(super) fn bytes_in_flight(&self) -> usize {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the request writes one integer, and `bytes` outlives the call.
        unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes as usize
    }
}

fn virtio_header(segment: &LargeSegment<'_>, layout: HeaderLayout) -> [[u8; 2]; 5] {
    let (kind, size) = match segment.frames() {
        1 => (GSO_NONE, 0),
        _ if segment.envelope.flow.is_v4() => (GSO_TCP_V4, segment.mss),
        _ => (GSO_TCP_V6, segment.mss),
    };
    let word = |value: usize| (value as u16).to_ne_bytes();
    [
        [NEEDS_CHECKSUM, kind],
        word(layout.text_start),
        word(size),
        word(layout.tcp_start),
        word(HeaderLayout::CHECKSUM_OFFSET),
    ]
}

fn set_option(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    let (fd, len) = (socket.as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the kernel reads `len` bytes from `value`, which outlives the call.
    if unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}
