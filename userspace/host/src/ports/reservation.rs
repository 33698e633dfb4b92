//! Holding a port with a kernel socket that is bound to it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;

use socket2::{Domain, Socket, Type};

use crate::ListenAddr;

/// The same in every network namespace.
const LOOPBACK_INDEX: u32 = 1;

/// While this lives, the kernel gives the port to no server and no outgoing connection.
pub(super) struct Reservation {
    pub(super) address: ListenAddr,
    pub(super) socket: Arc<Socket>,
}

impl Reservation {
    /// Port 0 lets the kernel choose. An address that `is_assigned` need not be usable yet.
    pub(super) fn new(interface: u32, address: ListenAddr, is_assigned: bool) -> io::Result<Self> {
        let (socket, target) = unbound(address.into())?;
        Self::bind(socket, interface, target, is_assigned)
    }

    /// Here `[::]` leaves the IPv4 addresses out.
    pub(super) fn on_loopback(target: SocketAddr, is_assigned: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(target), Type::STREAM, None)?;
        if target.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        Self::bind(socket, LOOPBACK_INDEX, target, is_assigned)
    }

    fn bind(
        socket: Socket,
        interface: u32,
        target: SocketAddr,
        is_assigned: bool,
    ) -> io::Result<Self> {
        if is_assigned && target.is_ipv6() {
            // It may still be in duplicate address detection.
            socket.set_freebind_v6(true)?;
        }
        // By its index, since its name can change. The option is the same for both families.
        socket.bind_device_by_index_v4(NonZeroU32::new(interface))?;
        match socket.bind(&target.into()) {
            // What a kernel server left in TIME-WAIT is no clash. The option is cleared again, or
            // the next server that sets it could share the port with us.
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && target.port() != 0 => {
                socket.set_reuse_address(true)?;
                socket.bind(&target.into())?;
                socket.set_reuse_address(false)?;
            }
            result => result?,
        }
        let bound = socket.local_addr()?.as_socket().unwrap_or(target);
        Ok(Self {
            address: ListenAddr::from(target).with_port(bound.port()),
            socket: Arc::new(socket),
        })
    }
}

/// A socket, and the address to bind it to.
fn unbound(target: SocketAddr) -> io::Result<(Socket, SocketAddr)> {
    match Socket::new(Domain::for_address(target), Type::STREAM, None) {
        Ok(socket) if target.is_ipv6() => {
            socket.set_only_v6(false)?;
            Ok((socket, target))
        }
        Err(error)
            if error.raw_os_error() == Some(libc::EAFNOSUPPORT)
                && target.is_ipv6()
                && target.ip().is_unspecified() =>
        {
            unbound((Ipv4Addr::UNSPECIFIED, target.port()).into())
        }
        socket => Ok((socket?, target)),
    }
}
