//! Tells a SYN flood from a busy server: in a flood the handshakes are not completed.

use std::time::{Duration, Instant};

/// SYNs a second that lead to no connection. Fewer cost a worker about 1% of its time.
const BEGINS_AT: f64 = 10_000.0;
const ENDS_BELOW: f64 = 2_500.0;
/// One high sample can be a burst of real clients whose ACKs are still on their way.
const SAMPLES_TO_BEGIN: u32 = 2;
/// So that a flood in pulses does not find the defence off each time.
const CALM_TO_END: Duration = Duration::from_secs(5);

/// Totals since the start.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) at: Instant,
    pub(super) syns: u64,
    pub(super) handshakes: u64,
}

enum FloodState {
    Calm { high_samples: u32 },
    Flood { last_high: Instant },
}

pub(super) struct FloodDetector {
    last: Sample,
    state: FloodState,
}

impl FloodDetector {
    pub(super) fn new(at: Instant) -> Self {
        Self {
            last: Sample {
                at,
                syns: 0,
                handshakes: 0,
            },
            state: FloodState::Calm { high_samples: 0 },
        }
    }

    /// Returns whether there is a flood.
    pub(super) fn observe(&mut self, sample: Sample) -> bool {
        let last = std::mem::replace(&mut self.last, sample);
        let syns = sample.syns.saturating_sub(last.syns);
        let completed = sample.handshakes.saturating_sub(last.handshakes);
        let rate = syns.saturating_sub(completed) as f64 / (sample.at - last.at).as_secs_f64();
        // A fast server's rate varies by more than the threshold from one sample to the next.
        let is_high = rate >= BEGINS_AT && completed <= syns / 2;
        let flood = FloodState::Flood {
            last_high: sample.at,
        };
        self.state = match self.state {
            FloodState::Calm { high_samples } if is_high && high_samples + 1 < SAMPLES_TO_BEGIN => {
                FloodState::Calm {
                    high_samples: high_samples + 1,
                }
            }
            FloodState::Calm { .. } if is_high => flood,
            FloodState::Flood { .. } if rate >= ENDS_BELOW && completed <= syns / 4 * 3 => flood,
            FloodState::Flood { last_high } if sample.at - last_high < CALM_TO_END => {
                FloodState::Flood { last_high }
            }
            _ => FloodState::Calm { high_samples: 0 },
        };
        matches!(self.state, FloodState::Flood { .. })
    }
}

#[cfg(test)]
mod tests;
