//! Finding the real addresses of a relayed connection.
//!
//! A relay gives the process one end of a TCP connection over `lo`. That socket can pass to another
//! program, so the daemon tells its real addresses to whoever asks at an abstract socket.

use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{BorrowedFd, OwnedFd};

use nix::sys::stat::fstat;
use socket2::{Domain, SockRef, Socket, Type};

use super::socket::ControlSocket;
use crate::interface::abstract_address;
use crate::trust::Peer;

/// Both ends of a relay's connection have this address.
pub const RELAY_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 83, 72, 1);

/// `inode` is that of the process's end.
pub fn relay_socket_name(inode: u64) -> String {
    format!("shunt/relay:{inode}")
}

/// The local address and the peer's, if `socket` is the end of a relay that still runs.
pub fn relayed_addresses(socket: BorrowedFd<'_>) -> Option<(SocketAddr, SocketAddr)> {
    let local = SockRef::from(&socket).local_addr().ok()?.as_socket()?;
    let file = fstat(socket).ok().filter(|_| local.ip() == RELAY_ADDRESS)?;
    let query = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None).ok()?;
    let name = abstract_address(&relay_socket_name(file.st_ino)).ok()?;
    query.connect(&name).ok()?;
    // Any user can take a name, but only the daemon has made this socket.
    if Peer::of(&query).ok()?.user.as_raw() != file.st_uid {
        return None;
    }
    let answer = ControlSocket::from(OwnedFd::from(query)).receive_waiting();
    answer.ok()?.message
}
