//! The time that a worker spends on connections. It spins when idle, so its CPU time says nothing.

use std::time::{Duration, Instant};

#[derive(Default)]
pub struct BusyTime {
    pub total: Duration,
    /// The start of a turn that did work, until the next turn shows how long that took.
    turn: Option<Instant>,
}

impl BusyTime {
    /// The turn that began at `now` has work.
    #[inline]
    pub fn work(&mut self, now: Instant) {
        self.tick(now);
        self.turn = Some(now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.turn
    }

    #[inline]
    pub fn tick(&mut self, now: Instant) {
        if let Some(began) = self.turn.take_if(|began| *began != now) {
            self.total += now - began;
        }
    }
}

/// The share of `elapsed` for which the busiest worker worked, from two readings of each.
pub fn busiest_share(before: &[Duration], after: &[Duration], elapsed: Duration) -> Option<f64> {
    let each = after.iter().zip(before);
    let most = each.map(|(a, b)| a.saturating_sub(*b)).max()?;
    Some(most.div_duration_f64(elapsed).min(1.0))
}
