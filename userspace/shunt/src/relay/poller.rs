//! Waiting for any of many kernel sockets, or for a doorbell.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use shunt_runtime::shared::doorbell::{Doorbell, WaitSet};

pub(crate) struct Poller {
    pub(crate) doorbell: Doorbell,
    epoll: Epoll,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let doorbell = Doorbell::new()?;
        Ok(Self { doorbell, epoll })
    }

    /// Has `token` reported at each change of the socket, until it is closed.
    pub(crate) fn watch(&self, socket: &impl AsFd, token: u64) -> io::Result<()> {
        let changes = EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT | EpollFlags::EPOLLET;
        Ok(self.epoll.add(socket, EpollEvent::new(changes, token))?)
    }

    /// Takes a batch of tokens without waiting.
    pub(super) fn changed(&self) -> impl Iterator<Item = u64> + use<> {
        let mut events = [EpollEvent::empty(); 64];
        let count = self
            .epoll
            .wait(&mut events, EpollTimeout::ZERO)
            .unwrap_or(0);
        events.into_iter().take(count).map(|event| event.data())
    }

    /// Calls `work` now, and again after a change, the doorbell or the time that it has returned.
    /// Ends when that is `None`.
    pub(crate) fn repeat(&self, mut work: impl FnMut() -> Option<Duration>) {
        let mut wait_set = WaitSet::new(&self.doorbell, [self.epoll.0.as_raw_fd()]);
        loop {
            self.doorbell.arm();
            let Some(time) = work() else { return };
            self.doorbell.disarm(wait_set.wait(time));
        }
    }
}
