//! When this stack last sent a SYN cookie. An ACK is checked for one only while one could be good.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use shunt_tcp::cookie::EPOCH_SECONDS;
use shunt_xdp::{Counter, Steering};

#[derive(Default)]
pub(crate) struct CookiesSent {
    last_epoch: AtomicU64,
    /// The XDP program's count when it was last looked at.
    by_program: AtomicU64,
}

impl CookiesSent {
    pub(crate) fn note(&self, epoch: u64) {
        self.last_epoch.fetch_max(epoch, SeqCst);
    }

    /// For cookies that another process with the same key may be sending.
    pub(crate) fn note_now(&self) {
        self.note(unix_time().as_secs() / EPOCH_SECONDS);
    }

    /// Call often, or the program's old cookies are taken for new ones. `None` counts as a new one.
    pub(crate) fn note_program_count(&self, count: Option<u64>) {
        if count != Some(self.by_program.load(SeqCst)) {
            // In this order, so that whoever sees the count also sees the epoch.
            self.note_now();
            self.by_program.fetch_max(count.unwrap_or(0), SeqCst);
        }
    }

    /// Makes system calls, since the program answers a burst before the supervisor knows of it.
    pub(crate) fn last_epoch(&self, program: &Steering) -> u64 {
        let counters = program.counters().ok();
        self.note_program_count(counters.map(|counters| counters.get(Counter::CookiesSent)));
        self.last_epoch.load(SeqCst)
    }
}

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
