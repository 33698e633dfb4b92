//! Which port a process may have: the one on which the kernel has let it listen.

use std::io::{self, ErrorKind};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd};

use shunt_host::zone;
use shunt_ipc::control::is_left_to_kernel;
use socket2::{Protocol, Socket, Type};

use crate::ListenAddr;

/// A number that no other network namespace ever has, or zero for all before Linux 5.14.
pub fn namespace_of(socket: &impl AsFd) -> u64 {
    let (mut cookie, mut len) = (0u64, size_of::<u64>() as libc::socklen_t);
    let (socket, value) = (socket.as_fd().as_raw_fd(), (&raw mut cookie).cast());
    let (level, name) = (libc::SOL_SOCKET, libc::SO_NETNS_COOKIE);
    // SAFETY: the kernel writes no more than `len` bytes to `cookie`.
    unsafe { libc::getsockopt(socket, level, name, value, &mut len) };
    cookie
}

/// Where `socket` listens for clients of the interface with this `index`.
pub(super) fn listening_address(
    socket: &Socket,
    namespace: u64,
    index: u32,
) -> io::Result<ListenAddr> {
    let is_tcp = socket.r#type()? == Type::STREAM && socket.protocol()? == Some(Protocol::TCP);
    let address = socket.local_addr()?.as_socket();
    let Some(address) = address.filter(|_| is_tcp && socket.is_listener().unwrap_or(false)) else {
        let message = "the descriptor is no listening TCP socket";
        return Err(io::Error::new(ErrorKind::InvalidInput, message));
    };
    let device = socket.device_index_v4()?.map_or(index, NonZeroU32::get);
    // Anybody can make a namespace, and listen on any port there.
    let problem = if namespace == 0 || namespace_of(socket) != namespace {
        "is not in the daemon's network namespace"
    } else if address.ip().to_canonical().is_loopback() {
        "is on a loopback address"
    } else if device != index || zone::is_foreign(address, index) {
        "is bound to another interface"
    } else if is_left_to_kernel(socket) {
        "is held by a program that cannot attach"
    } else if address.is_ipv6() && address.ip().is_unspecified() && socket.only_v6()? {
        return Ok(ListenAddr::from(address).without_ipv4());
    } else {
        return Ok(address.into());
    };
    let message = format!("the socket at {address} {problem}, so the kernel serves it");
    Err(io::Error::new(ErrorKind::Unsupported, message))
}

/// Checks again what a process can change about a socket that has been given `address`.
pub(super) fn still_listens(socket: &Socket, address: ListenAddr, index: u32) -> bool {
    let (now, device) = (socket.local_addr().ok(), socket.device_index_v4());
    now.and_then(|it| it.as_socket())
        .is_some_and(|it| it.port() == address.port())
        && socket.is_listener().unwrap_or(false)
        && !is_left_to_kernel(socket)
        && device.is_ok_and(|device| device.is_none_or(|it| it.get() == index))
}
