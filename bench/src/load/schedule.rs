//! Evenly spaced times that do not move when the server is slow.

use std::ops::Range;
use std::time::{Duration, Instant};

pub struct Schedule {
    origin: Instant,
    nanos_apart: f64,
    total: u64,
    taken: u64,
    due: Option<Instant>,
}

impl Schedule {
    /// One worker's part of `rate` requests a second. The workers' `share`s divide 0 to 1, and
    /// together their schedules hold exactly the requests that fall due within `length`.
    pub fn new(origin: Instant, rate: f64, share: Range<f64>, length: Option<Duration>) -> Self {
        let total = length.map_or(u64::MAX, |length| {
            // A product such as 0.7 * 10 can be a hair above the whole number.
            let all = (rate * length.as_secs_f64() - 1e-6).ceil().max(1.0);
            ((all * share.end).round() - (all * share.start).round()) as u64
        });
        let total = if share.is_empty() { 0 } else { total };
        Self {
            origin,
            nanos_apart: 1e9 / (rate * (share.end - share.start)),
            total,
            taken: 0,
            due: (total > 0).then_some(origin),
        }
    }

    /// The next request's time, unless all are taken.
    #[inline]
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Uses up `most` requests, or what is left. Returns how many, and the time of the first.
    #[inline]
    pub fn take(&mut self, most: u16) -> (u16, Instant) {
        let count = (self.total - self.taken).min(most.into());
        self.taken += count;
        let offset = Duration::from_nanos((self.taken as f64 * self.nanos_apart) as u64);
        let next = (self.taken < self.total).then(|| self.origin + offset);
        let first = std::mem::replace(&mut self.due, next);
        (count as u16, first.unwrap_or(self.origin))
    }

    /// How many requests have fallen due by `now` without being taken.
    pub fn missed(&self, now: Instant) -> u64 {
        let come = ((now - self.origin).as_nanos() as f64 / self.nanos_apart) as u64 + 1;
        come.min(self.total).saturating_sub(self.taken)
    }
}

#[cfg(test)]
mod tests;
