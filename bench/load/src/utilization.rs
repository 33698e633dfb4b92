//! How hard a worker works. It spins when idle, so its CPU time says nothing.

use std::time::{Duration, Instant};

/// How long a worker spins after traffic, so that waking up is not measured as latency.
pub const SPIN: Duration = Duration::from_millis(20);
/// A longer turn has handled packets, though none reached the generator, or was kept off the CPU.
const MAX_IDLE_TURN: Duration = Duration::from_micros(5);
/// Sending later than this is no longer the ordinary jitter of a busy worker.
const LATE_THRESHOLD: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default)]
pub struct Utilization {
    pub busy: Duration,
    /// The time in which a request was due and could have been sent, but the worker did not run.
    pub late: Duration,
    pub longest_delay: Duration,
}

impl Utilization {
    pub fn max(self, other: Self) -> Self {
        Self {
            busy: self.busy.max(other.busy),
            late: self.late.max(other.late),
            longest_delay: self.longest_delay.max(other.longest_delay),
        }
    }
}

/// Times the worker's turns, for as long as it would spin anyway.
pub struct TurnTimer {
    pub utilization: Utilization,
    /// Set by any event in the current turn.
    pub has_worked: bool,
    last_turn: Instant,
    last_work: Instant,
    is_timing: bool,
}

impl TurnTimer {
    pub fn new(now: Instant) -> Self {
        Self {
            utilization: Utilization::default(),
            has_worked: false,
            last_turn: now,
            last_work: now,
            is_timing: false,
        }
    }

    /// A time in the past, if the timer must see the next turn.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        (self.has_worked || self.is_timing).then_some(self.last_turn)
    }

    /// A turn has begun outside the measurement.
    pub fn pause(&mut self) {
        (self.has_worked, self.is_timing) = (false, false);
    }

    /// A turn has begun at `now`. The one before had left a request that could be sent at `due`.
    #[inline]
    pub fn turn(&mut self, now: Instant, due: Option<Instant>) {
        let length = now - self.last_turn;
        if self.is_timing && (self.last_work == self.last_turn || length > MAX_IDLE_TURN) {
            self.utilization.busy += length;
        }
        if length > LATE_THRESHOLD
            && let Some(delay) = due.map(|due| length.min(now - due))
            && delay > LATE_THRESHOLD
        {
            self.utilization.late += delay;
            self.utilization.longest_delay = self.utilization.longest_delay.max(delay);
        }
        if std::mem::take(&mut self.has_worked) {
            self.last_work = now;
        }
        self.last_turn = now;
        self.is_timing = now - self.last_work < SPIN;
    }
}

#[cfg(test)]
mod tests;
