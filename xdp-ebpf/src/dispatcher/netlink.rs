//! Reads and swaps the program on a hook. Unlike a BPF link, netlink lets other tools swap it too.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLA_F_NESTED, NLM_F_ACK, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use netlink_sys::Socket;

use crate::Mode;

const HEADER_LEN: usize = 16;
const LINK_HEADER_LEN: usize = 16;
const IFLA_XDP_FD: u16 = 1;
const IFLA_XDP_FLAGS: u16 = 3;
const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;
const IFLA_XDP_EXPECTED_FD: u16 = 8;
const XDP_FLAGS_REPLACE: u32 = 1 << 4;

/// The ID and the mode of the program on the hook.
pub(super) fn attached(ifindex: u32) -> io::Result<Option<(u32, Mode)>> {
    let link = request(libc::RTM_GETLINK, 0, ifindex, &[])?;
    let xdp = link
        .get(LINK_HEADER_LEN..)
        .and_then(|all| find(all, libc::IFLA_XDP));
    let kinds = [
        (IFLA_XDP_DRV_PROG_ID, Mode::Native),
        (IFLA_XDP_SKB_PROG_ID, Mode::Generic),
    ];
    Ok(kinds.into_iter().find_map(|(kind, mode)| {
        Some((u32::from_ne_bytes(*find(xdp?, kind)?.first_chunk()?), mode))
    }))
}

/// Fails with EEXIST unless `old` is on the hook. `None` stands for no program.
pub(super) fn swap(
    ifindex: u32,
    mode: Mode,
    old: Option<BorrowedFd<'_>>,
    new: Option<BorrowedFd<'_>>,
) -> io::Result<()> {
    let raw = |fd: Option<BorrowedFd<'_>>| fd.map_or(-1, |fd| fd.as_raw_fd()).to_ne_bytes();
    let flags = mode.flag() | XDP_FLAGS_REPLACE;
    let nested = [
        attribute(IFLA_XDP_FD, &raw(new)),
        attribute(IFLA_XDP_EXPECTED_FD, &raw(old)),
        attribute(IFLA_XDP_FLAGS, &flags.to_ne_bytes()),
    ];
    let xdp = attribute(libc::IFLA_XDP | NLA_F_NESTED, &nested.concat());
    request(libc::RTM_SETLINK, NLM_F_ACK, ifindex, &xdp).map(drop)
}

/// `value` is a multiple of four bytes long.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len() as u16;
    [&len.to_ne_bytes(), &kind.to_ne_bytes(), value].concat()
}

fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let mut all = NlasIterator::new(attributes).ok()?;
    Some(all.find(|one| one.kind_bare() == kind)?.value())
}

/// Sends one request about a link, and returns the payload of its one answer.
fn request(kind: u16, flags: u16, ifindex: u32, attributes: &[u8]) -> io::Result<Vec<u8>> {
    let mut message = [&[0; HEADER_LEN + LINK_HEADER_LEN], attributes].concat();
    let len = message.len() as u32;
    message[..4].copy_from_slice(&len.to_ne_bytes());
    message[4..6].copy_from_slice(&kind.to_ne_bytes());
    message[6..8].copy_from_slice(&(flags | NLM_F_REQUEST).to_ne_bytes());
    message[HEADER_LEN + 4..][..4].copy_from_slice(&ifindex.to_ne_bytes());

    let socket = Socket::new(libc::NETLINK_ROUTE as isize)?;
    socket.send(&message, 0)?;
    let (datagram, _) = socket.recv_from_full()?;
    let answer = NetlinkBuffer::new(&datagram).map_err(io::Error::other)?;
    let is_status = i32::from(answer.message_type()) == libc::NLMSG_ERROR;
    match answer
        .payload()
        .first_chunk()
        .copied()
        .map(i32::from_ne_bytes)
    {
        Some(code @ ..0) if is_status => Err(io::Error::from_raw_os_error(-code)),
        _ => Ok(answer.payload().to_vec()),
    }
}
