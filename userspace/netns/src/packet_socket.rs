//! Whole Ethernet frames, in and out of an interface of a namespace.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};
use std::{io, mem};

use crate::Namespace;
use crate::sys::{check, set_option, wait_readable};

const RECEIVE_BUFFER: i32 = 16 << 20;
const MACS_LENGTH: usize = 12;
const TAG_LENGTH: usize = 4;
/// The longest IP packet in a tagged frame.
pub(crate) const MAX_FRAME: usize = 65_535 + 18;

/// The one control message that the socket is set to deliver.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    details: libc::tpacket_auxdata,
}

/// Receives a copy of each frame that arrives on the interface, and sends frames as they are.
#[derive(Debug)]
pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    pub(crate) fn open(namespace: &Namespace, interface: &str) -> io::Result<Self> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC;
        // SAFETY: takes no pointers.
        let fd = namespace.enter(|| check(unsafe { libc::socket(libc::AF_PACKET, kind, 0) }))?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let socket = unsafe { OwnedFd::from_raw_fd(fd) };
        for (level, name, value) in [
            (libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER),
            (libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1),
            (libc::SOL_PACKET, libc::PACKET_AUXDATA, 1),
        ] {
            set_option(socket.as_fd(), level, name, value)?;
        }
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: namespace.interface_index(interface)? as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and the length describe `address`.
        check(unsafe { libc::bind(fd, (&raw const address).cast(), length) })?;
        Ok(Self(socket))
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<()> {
        // SAFETY: the pointer and the length describe `frame`.
        check(unsafe { libc::send(self.0.as_raw_fd(), frame.as_ptr().cast(), frame.len(), 0) })
            .map(drop)
    }

    /// Offers arriving frames to `pick` until it gives a value or `limit` has passed.
    pub fn find<T>(&self, limit: Duration, mut pick: impl FnMut(&[u8]) -> Option<T>) -> Option<T> {
        let deadline = Instant::now() + limit;
        let mut buffer = vec![0; MAX_FRAME];
        loop {
            while let Some(frame) = self.try_receive(&mut buffer) {
                if let Some(value) = pick(frame) {
                    return Some(value);
                }
            }
            wait_readable(
                &[self.as_fd()],
                deadline.checked_duration_since(Instant::now())?,
            );
        }
    }

    /// The next frame that is waiting, with its VLAN tag, which the kernel takes out, put back.
    pub(crate) fn try_receive<'b>(&self, buffer: &'b mut [u8]) -> Option<&'b [u8]> {
        let room = &mut buffer[TAG_LENGTH..];
        let mut vector = libc::iovec {
            iov_base: room.as_mut_ptr().cast(),
            iov_len: room.len(),
        };
        // SAFETY: both are C structures of integers and pointers, for which zero is valid.
        let (mut control, mut message): (Control, libc::msghdr) = unsafe { mem::zeroed() };
        message.msg_iov = &raw mut vector;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        // SAFETY: `message` points to `room` and `control`, with their true lengths.
        let length = unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, libc::MSG_DONTWAIT) };
        let end = TAG_LENGTH + usize::try_from(length).ok()?;

        let details = control.details;
        if details.tp_status & libc::TP_STATUS_VLAN_VALID == 0 {
            return Some(&buffer[TAG_LENGTH..end]);
        }
        let tag = u32::from(details.tp_vlan_tpid) << 16 | u32::from(details.tp_vlan_tci);
        buffer.copy_within(TAG_LENGTH..TAG_LENGTH + MACS_LENGTH, 0);
        buffer[MACS_LENGTH..][..TAG_LENGTH].copy_from_slice(&tag.to_be_bytes());
        Some(&buffer[..end])
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
