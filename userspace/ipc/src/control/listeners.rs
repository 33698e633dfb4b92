//! The mark of a listening socket that one of its holders can serve only through the kernel.
//!
//! The mark is the socket's signal for `O_ASYNC`. Every holder sees it, accepted sockets do not
//! inherit it, and SIGIO is what the default of zero means anyway.

use std::os::fd::{AsFd, AsRawFd};

const F_SETSIG: libc::c_int = 10;
const F_GETSIG: libc::c_int = 11;

/// No daemon serves the socket's port after this, whoever asks.
pub fn leave_to_kernel(socket: &impl AsFd) {
    if !is_left_to_kernel(socket) {
        // SAFETY: no pointer is passed.
        unsafe { libc::fcntl(socket.as_fd().as_raw_fd(), F_SETSIG, libc::SIGIO) };
    }
}

pub fn is_left_to_kernel(socket: &impl AsFd) -> bool {
    // SAFETY: no pointer is passed.
    unsafe { libc::fcntl(socket.as_fd().as_raw_fd(), F_GETSIG) > 0 }
}
