//! What makes a client on this host, whose stream is a kernel socket, fare as any other does.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, net, thread};

/// A worker's count of such clients: each has a clone.
#[derive(Clone, Default)]
pub(super) struct LocalClients(Arc<AtomicBool>);

impl LocalClients {
    pub(super) fn any_is_open(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Their tasks are about to be dropped unfinished.
    pub(super) fn cut_off(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Goes with the stream, and resets it if its task did not finish.
pub(super) struct LocalClient {
    /// A second descriptor, since tokio's socket is closed first.
    socket: OwnedFd,
    all: LocalClients,
}

impl LocalClient {
    pub(super) fn new(stream: &net::TcpStream, all: LocalClients) -> io::Result<Self> {
        let socket = stream.as_fd().try_clone_to_owned()?;
        Ok(Self { socket, all })
    }

    /// A FIN would make a reply that was cut short look complete.
    pub(super) fn reset_if_unfinished(&self) {
        if !thread::panicking() && !self.all.0.load(Ordering::Relaxed) {
            return;
        }
        let nowhere = libc::sockaddr {
            sa_family: libc::AF_UNSPEC as libc::sa_family_t,
            sa_data: [0; 14],
        };
        let len = size_of_val(&nowhere) as libc::socklen_t;
        // SAFETY: the kernel only reads `len` bytes of the address, which outlives the call.
        unsafe { libc::connect(self.socket.as_raw_fd(), &nowhere, len) };
    }
}

impl Drop for LocalClient {
    fn drop(&mut self) {
        self.reset_if_unfinished();
    }
}
