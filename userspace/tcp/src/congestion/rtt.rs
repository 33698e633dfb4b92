//! Round-trip time and the retransmission timeout (RFC 6298).

use crate::time::{MILLISECOND, Micros, SECOND};

pub(crate) const INITIAL_RTO: Micros = SECOND;
/// Stands for the granularity G in §2, so the timeout is always this far above the round
/// trip, which covers a peer's delayed ACK.
const MIN_RTO: Micros = 200 * MILLISECOND;
pub(crate) const MAX_RTO: Micros = 120 * SECOND;
/// For a connection without a sample, where too small a guess would do more harm.
const GUESS: Micros = 100 * MILLISECOND;

/// §5.5.
#[inline]
pub(crate) fn backed_off(timeout: Micros, backoff: u8) -> Micros {
    (timeout << backoff.min(16)).min(MAX_RTO)
}

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct Rtt {
    /// Eight times SRTT; zero until the first sample.
    smoothed_x8: u32,
    /// Four times RTTVAR.
    variation_x4: u32,
    min: u32,
}

impl Rtt {
    #[inline(always)]
    pub fn on_sample(&mut self, sample: Micros) {
        let sample = sample.min(MAX_RTO) as u32;
        if self.smoothed_x8 == 0 {
            let sample = sample.max(1);
            *self = Self {
                smoothed_x8: sample * 8,
                variation_x4: sample * 2,
                min: sample,
            };
            return;
        }
        let smoothed = self.smoothed_x8 / 8;
        self.variation_x4 = self.variation_x4 - self.variation_x4 / 4 + smoothed.abs_diff(sample);
        self.smoothed_x8 = self.smoothed_x8 - smoothed + sample;
        if sample < self.min {
            self.min = sample;
        }
    }

    /// §5.7: after a lost SYN, the timeout starts at three seconds.
    pub fn on_handshake_timeout(&mut self) {
        if self.smoothed_x8 == 0 {
            self.variation_x4 = 3 * SECOND as u32;
        }
    }

    #[inline]
    pub fn smoothed(&self) -> Option<Micros> {
        (self.smoothed_x8 != 0).then_some(Micros::from(self.smoothed_x8 / 8))
    }

    #[inline]
    pub fn smoothed_or_guess(&self) -> Micros {
        self.smoothed().unwrap_or(GUESS)
    }

    pub fn variation(&self) -> Micros {
        (self.variation_x4 / 4).into()
    }

    pub fn min(&self) -> Micros {
        self.min.into()
    }

    #[inline]
    pub fn timeout(&self) -> Micros {
        let margin = Micros::from(self.variation_x4);
        let Some(smoothed) = self.smoothed() else {
            return self.first_timeout();
        };
        smoothed + margin.max(MIN_RTO)
    }

    #[cold]
    fn first_timeout(&self) -> Micros {
        INITIAL_RTO.max(self.variation_x4.into())
    }
}
