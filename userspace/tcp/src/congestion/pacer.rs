//! Spreads a window over the round trip, in bursts of about a millisecond.

use super::Path;
use crate::Instant;
use crate::time::{MILLISECOND, Micros};

const BURST: Micros = MILLISECOND;
/// The clock counts fractions of a microsecond, as a segment can take less than one.
const FRACTION_BITS: u32 = 8;

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct Pacer {
    /// When what has been sent so far would have left at the pacing rate.
    drained_at: u64,
}

impl Pacer {
    /// When to try again, if sending now would be too early.
    pub fn hold_until(&self, now: Instant) -> Option<Instant> {
        let drained_at = self.drained_at >> FRACTION_BITS;
        (drained_at > now.as_micros() + BURST).then(|| Instant::from_micros(drained_at - BURST / 2))
    }

    /// The rate is above one window per round trip, to leave the window room to grow.
    pub fn on_sent(&mut self, bytes: u32, path: &Path, now: Instant) {
        let gain_percent = if path.cwnd < path.ssthresh / 2 {
            200
        } else {
            120
        };
        let rtt = path.rtt.smoothed().unwrap_or(0) << FRACTION_BITS;
        let cost =
            rtt * u64::from(bytes) * 100 / (u64::from(path.cwnd.max(path.mss)) * gain_percent);
        self.drained_at = self.drained_at.max(now.as_micros() << FRACTION_BITS) + cost;
    }
}
