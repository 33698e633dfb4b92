//! Waiting for any of many kernel sockets, or for a doorbell.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;

use crate::shared::doorbell::{Doorbell, WaitSet};

pub(crate) struct Poller {
    pub(crate) doorbell: Doorbell,
    epoll: OwnedFd,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        // SAFETY: takes no pointers, and nothing else owns the new descriptor.
        let epoll = unsafe {
            match libc::epoll_create1(libc::EPOLL_CLOEXEC) {
                ..0 => return Err(io::Error::last_os_error()),
                fd => OwnedFd::from_raw_fd(fd),
            }
        };
        let doorbell = Doorbell::new()?;
        Ok(Self { doorbell, epoll })
    }

    /// Has `token` reported at each change of the socket, until it is closed.
    pub(crate) fn watch(&self, socket: &impl AsFd, token: u64) -> io::Result<()> {
        let mut event = libc::epoll_event {
            events: (libc::EPOLLIN | libc::EPOLLOUT | libc::EPOLLET).cast_unsigned(),
            u64: token,
        };
        let (epoll, fd) = (self.epoll.as_raw_fd(), socket.as_fd().as_raw_fd());
        // SAFETY: the kernel only reads `event`.
        match unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, fd, &mut event) } {
            ..0 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }

    /// Takes a batch of tokens without waiting.
    pub(super) fn changed(&self) -> impl Iterator<Item = u64> + use<> {
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; 64];
        let (epoll, room) = (self.epoll.as_raw_fd(), events.len() as libc::c_int);
        // SAFETY: the kernel writes no more than `room` events.
        let count = unsafe { libc::epoll_wait(epoll, events.as_mut_ptr(), room, 0) };
        let events = events.into_iter().take(count.max(0) as usize);
        events.map(|event| event.u64)
    }

    /// Calls `work` now, and again after a change, the doorbell or the time that it has returned.
    /// Ends when that is `None`.
    pub(crate) fn repeat(&self, mut work: impl FnMut() -> Option<Duration>) {
        let mut wait_set = WaitSet::new(&self.doorbell, [self.epoll.as_raw_fd()]);
        loop {
            self.doorbell.arm();
            let Some(time) = work() else { return };
            self.doorbell.disarm(wait_set.wait(time));
        }
    }
}
