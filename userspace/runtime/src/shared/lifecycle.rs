//! The stack's way from running to gone, and the error that sent it there.

use std::io;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Keeps `Instant + grace` from overflowing.
const LONGEST_GRACE: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Running,
    /// No new connections; those that exist may finish.
    Draining,
    /// Workers reset what is left, and return.
    Exiting,
    /// The program is detached.
    Ended,
}

#[derive(Default)]
pub struct Lifecycle {
    phase: AtomicU8,
    details: Mutex<Details>,
    ended: Condvar,
}

#[derive(Default)]
struct Details {
    drain_deadline: Option<Instant>,
    /// The process that has replaced this one. It is 0 if that is in another PID namespace.
    new_process: Option<u32>,
    /// In pieces, because every caller of `wait` gets an error of its own.
    failure: Option<(io::ErrorKind, String)>,
}

impl Lifecycle {
    #[inline]
    pub fn phase(&self) -> Phase {
        match self.phase.load(Ordering::Acquire) {
            0 => Phase::Running,
            1 => Phase::Draining,
            2 => Phase::Exiting,
            _ => Phase::Ended,
        }
    }

    /// Phases only go forwards.
    pub(crate) fn advance(&self, phase: Phase) {
        let _details = self.details();
        self.phase.fetch_max(phase as u8, Ordering::AcqRel);
        self.ended.notify_all();
    }

    /// A later call can shorten the grace but not extend it.
    pub(crate) fn drain(&self, grace: Duration) {
        let deadline = Instant::now() + grace.min(LONGEST_GRACE);
        let mut details = self.details();
        details.drain_deadline = Some(details.drain_deadline.unwrap_or(deadline).min(deadline));
        drop(details);
        self.advance(Phase::Draining);
    }

    pub(crate) fn drain_deadline(&self) -> Option<Instant> {
        self.details().drain_deadline
    }

    pub(crate) fn note_new_process(&self, process: u32) {
        self.details().new_process = Some(process);
        self.ended.notify_all();
    }

    pub(crate) fn new_process(&self) -> Option<u32> {
        self.details().new_process
    }

    pub(crate) fn wait_until_replaced_or_ended(&self) {
        let goes_on = |it: &mut Details| it.new_process.is_none() && self.phase() != Phase::Ended;
        drop(self.ended.wait_while(self.details(), goes_on));
    }

    /// The first failure is the cause, and later ones are its effects.
    pub(crate) fn fail(&self, error: &io::Error) {
        self.details()
            .failure
            .get_or_insert_with(|| (error.kind(), error.to_string()));
        self.advance(Phase::Exiting);
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.details().failure.is_some()
    }

    pub(crate) fn wait(&self) -> io::Result<()> {
        let details = self
            .ended
            .wait_while(self.details(), |_| self.phase() != Phase::Ended)
            .unwrap_or_else(PoisonError::into_inner);
        match &details.failure {
            Some((kind, message)) => Err(io::Error::new(*kind, message.clone())),
            None => Ok(()),
        }
    }

    fn details(&self) -> MutexGuard<'_, Details> {
        self.details.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
