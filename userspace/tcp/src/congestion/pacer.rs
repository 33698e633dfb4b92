//! Spreads a window over the round trip, in bursts of about a millisecond.

use super::path::Path;
use crate::Instant;
use crate::time::{MILLISECOND, Micros};

const BURST: Micros = MILLISECOND;
/// The clock counts fractions of a microsecond, as a segment can take less than one.
const FRACTION_BITS: u32 = 8;

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct Pacer {
    /// When what has been sent so far would have left at the pacing rate.
    drained_at: u64,
    /// Sending was held back, and has not yet made up for waking late.
    is_catching_up: bool,
    /// Bytes sent since the application last had nothing more.
    pub run: u32,
}

impl Pacer {
    /// When to try again, if sending now would be too early.
    pub fn hold_until(&mut self, now: Instant) -> Option<Instant> {
        let drained_at = self.drained_at >> FRACTION_BITS;
        let is_early = drained_at > now.as_micros() + BURST;
        self.is_catching_up = is_early || self.is_catching_up && drained_at < now.as_micros();
        is_early.then(|| Instant::from_micros(drained_at - BURST / 2))
    }

    /// Something else holds the sender back, and time lost to that is not made up.
    pub fn on_blocked(&mut self) {
        self.is_catching_up = false;
    }

    /// `rate` is in bytes a microsecond.
    pub fn on_sent(&mut self, bytes: u32, rate: f64, path: &Path, now: Instant) {
        let cost = (f64::from(bytes << FRACTION_BITS) / rate) as u64;
        self.drained_at = self.next_start(path, now) + cost;
    }

    /// How many bytes can be sent now before [`Self::hold_until`] says to wait.
    pub fn room(&self, rate: f64, path: &Path, now: Instant) -> u32 {
        let limit = (now.as_micros() + BURST) << FRACTION_BITS;
        let time = limit.saturating_sub(self.next_start(path, now));
        (time as f64 * rate) as u32 >> FRACTION_BITS
    }

    fn next_start(&self, path: &Path, now: Instant) -> u64 {
        let rtt = path.rtt.smoothed().unwrap_or(0) << FRACTION_BITS;
        let credit = if self.is_catching_up { rtt / 4 } else { 0 };
        self.drained_at
            .max((now.as_micros() << FRACTION_BITS).saturating_sub(credit))
    }
}
