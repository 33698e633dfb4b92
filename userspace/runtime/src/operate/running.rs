//! A stack that has started, as the tools' threads see it.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::Stack;

pub(super) struct Running {
    pub(super) stack: Stack,
    /// Its primary name.
    pub(super) interface: String,
    pub(super) started: Instant,
    ended: AtomicBool,
    /// The first becomes readable at the end, and stays so for every thread that waits.
    alarm: (UnixStream, UnixStream),
}

impl Running {
    pub(super) fn new(stack: Stack, interface: String) -> io::Result<Self> {
        Ok(Self {
            stack,
            interface,
            started: Instant::now(),
            ended: AtomicBool::new(false),
            alarm: UnixStream::pair()?,
        })
    }

    pub(super) fn end(&self) {
        self.ended.store(true, Ordering::Release);
        // This cannot fail on a pair of which we hold both ends.
        let _ = self.alarm.1.shutdown(Shutdown::Write);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Acquire) || self.stack.lifecycle().new_process().is_some()
    }

    /// Sleeps for at most `time`. Returns whether the tools are to go on.
    pub(super) fn pause(&self, time: Duration) -> bool {
        let time = PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX);
        self.wait(self.alarm.0.as_fd(), time)
    }

    /// Sleeps until `socket` may have input. Returns whether the tools are to go on.
    pub(super) fn wait_for(&self, socket: &impl AsFd) -> bool {
        self.wait(socket.as_fd(), PollTimeout::NONE)
    }

    fn wait(&self, socket: BorrowedFd<'_>, time: PollTimeout) -> bool {
        let sockets = [self.alarm.0.as_fd(), socket];
        // After a signal the caller finds nothing to do, and comes back.
        let _ = poll(
            &mut sockets.map(|fd| PollFd::new(fd, PollFlags::POLLIN)),
            time,
        );
        !self.has_ended()
    }
}
