//! Resets a connection of the kernel's.

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;

use crate::sys::check;

/// The reset has been sent and counted when this returns. A close with `SO_LINGER` is not enough:
/// another test's child has a copy of every descriptor until it executes its program.
pub fn reset(stream: TcpStream) -> io::Result<()> {
    let nowhere = libc::sockaddr {
        sa_family: libc::AF_UNSPEC as _,
        sa_data: [0; 14],
    };
    let length = size_of_val(&nowhere) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `nowhere`.
    check(unsafe { libc::connect(stream.as_raw_fd(), &nowhere, length) }).map(drop)
}
