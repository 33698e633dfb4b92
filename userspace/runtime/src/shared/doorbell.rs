//! Sleeping on descriptors, and waking a thread only if it sleeps.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

/// The sleeper calls [`arm`](Self::arm), looks for work once more, waits for the descriptor and
/// calls [`disarm`](Self::disarm). Others leave work and then call [`ring`](Self::ring). The fences
/// ensure that either the sleeper sees the work or the ringer sees the sleeper.
pub struct Doorbell {
    armed: AtomicBool,
    event: EventFd,
}

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self {
            armed: AtomicBool::new(false),
            event,
        })
    }

    pub fn arm(&self) {
        self.armed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
    }

    /// `readable` says whether the wait found the descriptor so.
    pub fn disarm(&self, readable: bool) {
        self.armed.store(false, Ordering::Relaxed);
        if readable {
            // The only failure is that there was nothing to read.
            let _ = self.event.read();
        }
    }

    pub fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.armed.load(Ordering::Relaxed) && self.armed.swap(false, Ordering::Relaxed) {
            // The only failure is a full counter, which wakes the sleeper just as well.
            let _ = self.event.write(1);
        }
    }
}

impl AsFd for Doorbell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.event.as_fd()
    }
}

/// A doorbell and other descriptors that one thread sleeps on. Their owner keeps them open.
pub struct WaitSet {
    descriptors: Vec<libc::pollfd>,
}

impl WaitSet {
    pub fn new(doorbell: &Doorbell, others: impl IntoIterator<Item = RawFd>) -> Self {
        let mut set = Self {
            descriptors: vec![readable(doorbell.as_fd().as_raw_fd())],
        };
        set.replace_others(others);
        set
    }

    pub(crate) fn replace_others(&mut self, others: impl IntoIterator<Item = RawFd>) {
        self.descriptors.truncate(1);
        self.descriptors.extend(others.into_iter().map(readable));
    }

    /// Returns on input, on a signal or after `timeout`, and says whether the doorbell rang.
    pub fn wait(&mut self, timeout: Duration) -> bool {
        let timeout = libc::timespec {
            tv_sec: timeout.as_secs() as _,
            tv_nsec: timeout.subsec_nanos().into(),
        };
        let (descriptors, count) = (self.descriptors.as_mut_ptr(), self.descriptors.len());
        // SAFETY: `descriptors` points to `count` entries, and the timeout outlives the call.
        let ready = unsafe { libc::ppoll(descriptors, count as _, &timeout, std::ptr::null()) };
        ready > 0 && self.descriptors[0].revents != 0
    }
}

fn readable(fd: RawFd) -> libc::pollfd {
    libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    }
}
