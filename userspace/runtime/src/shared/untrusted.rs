//! Closing descriptors that another process has had a hand in.
//!
//! Such a close can take any time. A TCP socket lingers for as long as its owner has asked, and a
//! Unix socket closes each descriptor that waits in its queue.

use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use socket2::{Domain, SockRef};

const LISTENER_TIMEOUT: Duration = Duration::from_secs(1);
const STACK_SIZE: usize = 64 << 10;
/// From Linux 6.16.
const SO_PASSRIGHTS: libc::c_int = 83;

/// Dropping it closes the descriptor on a thread of its own.
pub(crate) struct Untrusted<T: AsFd + Send + 'static>(Option<T>);

impl<T: AsFd + Send> Untrusted<T> {
    pub(crate) fn new(descriptor: T) -> Self {
        Self(Some(descriptor))
    }
}

impl<T: AsFd + Send> Deref for Untrusted<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only `drop` takes it")
    }
}

impl<T: AsFd + Send> AsFd for Untrusted<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        T::as_fd(self)
    }
}

impl<T: AsFd + Send> Drop for Untrusted<T> {
    fn drop(&mut self) {
        let socket = SockRef::from(&*self);
        let holds_port = socket.is_listener().unwrap_or(false)
            && socket.domain().is_ok_and(|domain| domain != Domain::UNIX);
        let (descriptor, (done, closed)) = (self.0.take(), mpsc::channel::<()>());
        let thread = thread::Builder::new().name("shunt-close".to_owned());
        // If no thread can be had, the closure is dropped here, which closes the descriptor.
        let _ = (thread.stack_size(STACK_SIZE)).spawn(move || drop((descriptor, done)));
        if holds_port {
            // The port must be free when we go on, and a listener does not linger.
            let _ = closed.recv_timeout(LISTENER_TIMEOUT);
        }
    }
}

/// Sets whether a Unix socket, and each that it accepts, can be sent descriptors. An older kernel
/// always allows them.
pub(crate) fn allow_descriptors(socket: &impl AsFd, on: bool) {
    let (socket, on) = (socket.as_fd().as_raw_fd(), libc::c_int::from(on));
    let (value, len) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
    // SAFETY: the pointer and the length describe `on`, which outlives the call.
    unsafe { libc::setsockopt(socket, libc::SOL_SOCKET, SO_PASSRIGHTS, value, len) };
}
