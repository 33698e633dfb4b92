//! A kernel listener whose port is free as soon as it is dropped.

use std::io;
use std::net::{TcpListener, ToSocketAddrs};
use std::ops::Deref;
use std::os::fd::AsRawFd;

use crate::Namespace;

/// Closing is not enough: another thread's child has a copy of it between its fork and its exec.
#[derive(Debug)]
pub struct Listener(TcpListener);

impl Namespace {
    pub fn listen(&self, address: impl ToSocketAddrs + Send) -> io::Result<Listener> {
        self.enter(|| TcpListener::bind(address)).map(Listener)
    }
}

impl Deref for Listener {
    type Target = TcpListener;

    fn deref(&self) -> &TcpListener {
        &self.0
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // SAFETY: takes no pointers, and the descriptor is still ours.
        unsafe { libc::shutdown(self.0.as_raw_fd(), libc::SHUT_RD) };
    }
}
