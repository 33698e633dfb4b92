//! The system calls that xsk-rs lacks, or whose errors it hides.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;

/// Raises copy mode's limit of 32 frames per kick. Older kernels refuse it.
pub(crate) const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;

fn checked(result: isize) -> io::Result<()> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// Asks the kernel to send what is in the TX ring.
pub(crate) fn kick_transmit(fd: RawFd) -> io::Result<()> {
    // SAFETY: both buffers have a length of zero, so no memory is touched.
    checked(unsafe { libc::sendto(fd, ptr::null(), 0, libc::MSG_DONTWAIT, ptr::null(), 0) })
}

/// Asks the driver to look at the fill ring again.
pub(crate) fn kick_receive(fd: RawFd) -> io::Result<()> {
    // SAFETY: the buffer has a length of zero, so no memory is touched.
    checked(unsafe { libc::recv(fd, ptr::null_mut(), 0, libc::MSG_DONTWAIT) })
}

/// Wakes the driver even while the socket prefers busy polling, which the two kicks do not.
pub(crate) fn wake_driver(fd: RawFd) {
    let mut entry = libc::pollfd {
        fd,
        events: libc::POLLOUT,
        revents: 0,
    };
    // SAFETY: the kernel writes to one entry, which outlives the call.
    unsafe { libc::poll(&raw mut entry, 1, 0) };
}

pub(crate) fn set_option(
    fd: RawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: u32,
) -> io::Result<()> {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes from `value`, which outlives the call.
    checked(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) } as isize)
}

/// libxdp leaves the flag off, and a child process that inherits the socket keeps its queue busy.
pub(crate) fn close_on_exec(fd: RawFd) -> io::Result<()> {
    // SAFETY: F_SETFD takes an integer and touches no memory.
    checked(unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) } as isize)
}

/// Whether the kernel can bind a socket for frames that span several buffers (Linux 6.6).
///
/// Distributions add this to older versions, so the kernel is asked. It looks at a bind's flags
/// before its interface, and no interface has index 0.
pub fn kernel_has_multi_buffer() -> io::Result<bool> {
    // SAFETY: takes no pointers.
    let fd = unsafe { libc::socket(libc::AF_XDP, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) };
    checked(fd as isize)?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    let socket = unsafe { OwnedFd::from_raw_fd(fd) };
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as _,
        sxdp_flags: libc::XDP_USE_SG,
        sxdp_ifindex: 0,
        sxdp_queue_id: 0,
        sxdp_shared_umem_fd: 0,
    };
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes from `address`, which outlives the call.
    unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) };
    Ok(io::Error::last_os_error().raw_os_error() != Some(libc::EINVAL))
}
