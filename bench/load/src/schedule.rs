//! Evenly spaced times that do not move when the server is slow.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::plan::Bounds;

pub struct Schedule {
    /// When the first request is due, and the latest that any is.
    first: Instant,
    last: Option<Instant>,
    burst: u16,
    nanos_apart: f64,
    total: u64,
    taken: u64,
    due: Option<Instant>,
}

impl Schedule {
    /// One worker's part of `rate` requests a second. The workers' `share`s divide 0 to 1, and
    /// together their schedules hold exactly the requests that fall due within `bounds`.
    /// Their bursts take turns, so that the server does not get them in clumps.
    pub fn new(origin: Instant, rate: f64, share: Range<f64>, bounds: Bounds, burst: u16) -> Self {
        let length = bounds.duration;
        // A product such as 0.7 * 10 can be a hair above the whole number.
        let in_time = length.map(|it| (rate * it.as_secs_f64() - 1e-6).ceil().max(1.0) as u64);
        let all = in_time.into_iter().chain(bounds.requests).min();
        let total = all.map_or(u64::MAX, |all| part_of(all, &share));
        let total = if share.is_empty() { 0 } else { total };
        let nanos_apart = 1e9 / (rate * (share.end - share.start));
        let delay = if total > 0 {
            share.start * nanos_apart * f64::from(burst)
        } else {
            0.0
        };
        let mut schedule = Self {
            first: origin + Duration::from_nanos(delay as u64),
            last: length.map(|length| origin + length.saturating_sub(Duration::from_nanos(1))),
            burst,
            nanos_apart,
            total,
            taken: 0,
            due: None,
        };
        schedule.due = schedule.time_of_next();
        schedule
    }

    #[inline]
    fn time_of_next(&self) -> Option<Instant> {
        let offset = || Duration::from_nanos((self.taken as f64 * self.nanos_apart) as u64);
        let time = (self.taken < self.total).then(|| self.first + offset())?;
        Some(self.last.map_or(time, |last| last.min(time)))
    }

    /// The next request's time, unless all are taken.
    #[inline]
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Uses up a burst of requests, or what is left. Returns how many, and the time of the first.
    #[inline]
    pub fn take(&mut self) -> (u16, Instant) {
        let count = (self.total - self.taken).min(self.burst.into());
        self.taken += count;
        let next = self.time_of_next();
        let first = std::mem::replace(&mut self.due, next);
        (count as u16, first.unwrap_or(self.first))
    }

    /// How many requests have fallen due by `now` without being taken.
    pub fn missed(&self, now: Instant) -> u64 {
        let come = match now.checked_duration_since(self.first) {
            _ if self.last.is_some_and(|last| last <= now) => self.total,
            Some(time) => (time.as_nanos() as f64 / self.nanos_apart) as u64 + 1,
            None => 0,
        };
        come.min(self.total).saturating_sub(self.taken)
    }
}

/// A worker's part of `all`. The parts of shares that divide 0 to 1 add up to exactly `all`.
pub fn part_of(all: u64, share: &Range<f64>) -> u64 {
    ((all as f64 * share.end).round() - (all as f64 * share.start).round()) as u64
}

#[cfg(test)]
mod tests;
