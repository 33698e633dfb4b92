//! Evenly spaced times that do not move when the server is slow.

use std::time::{Duration, Instant};

pub struct Schedule {
    per_second: f64,
    /// Set by the first [`take`](Self::take), so that starting up is not counted as latency.
    origin: Option<Instant>,
    taken: u64,
    due: Option<Instant>,
}

impl Schedule {
    pub fn new(per_second: f64) -> Self {
        Self {
            per_second,
            origin: None,
            taken: 0,
            due: None,
        }
    }

    /// The next time, or `None` if the schedule starts whenever it is first taken from.
    #[inline]
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Uses up the next time, and returns it.
    pub fn take(&mut self, now: Instant) -> Instant {
        let origin = *self.origin.get_or_insert(now);
        self.taken += 1;
        let offset = Duration::from_secs_f64(self.taken as f64 / self.per_second);
        self.due.replace(origin + offset).unwrap_or(now)
    }

    /// Starts again, and returns how many times had come without being taken.
    pub fn restart(&mut self, now: Instant) -> u64 {
        let late = self.due.map_or(Duration::ZERO, |due| now - due);
        *self = Self::new(self.per_second);
        (late.as_secs_f64() * self.per_second) as u64
    }
}
