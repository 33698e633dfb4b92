//! Tail loss probes (RFC 8985 §7).

use shunt_wire::Seq;

use super::ack::Ack;
use crate::congestion::{INITIAL_RTO, Path};
use crate::time::{MILLISECOND, Micros};

/// TLP.max_ack_delay.
const MAX_ACK_DELAY: Micros = 200 * MILLISECOND;
/// Keeps the peer's scheduling jitter from causing probes on a very short path.
const SLACK: Micros = 2 * MILLISECOND;

#[derive(Default)]
pub(super) struct TailProbe {
    /// TLP.end_seq.
    end: Option<Seq>,
    was_resent: bool,
    awaits_rtt_sample: bool,
}

/// §7.2.
#[inline]
pub(crate) fn probe_delay(outstanding: u32, path: &Path) -> Micros {
    let slack = if outstanding <= path.mss {
        MAX_ACK_DELAY
    } else {
        SLACK
    };
    path.rtt
        .smoothed()
        .map_or(INITIAL_RTO, |rtt| 2 * rtt + slack)
}

impl TailProbe {
    /// §7.3.
    pub fn is_ready(&self) -> bool {
        self.end.is_none() && !self.awaits_rtt_sample
    }

    /// A probe was acknowledged, but only a later ACK can tell whether it repaired a loss.
    pub fn is_outcome_pending(&self) -> bool {
        self.end.is_some()
    }

    /// [`Self::is_outcome_pending`] after a pause.
    pub fn outcome_pending(una: Seq) -> Self {
        Self {
            end: Some(una),
            was_resent: true,
            awaits_rtt_sample: false,
        }
    }

    pub fn on_sent(&mut self, end: Seq, was_resent: bool) {
        *self = Self {
            end: Some(end),
            was_resent,
            awaits_rtt_sample: true,
        };
    }

    /// §7.4.2. True if the probe repaired a loss, which still calls for a smaller window.
    pub fn on_ack(&mut self, ack: &Ack<'_>, has_rtt_sample: bool) -> bool {
        self.awaits_rtt_sample &= !has_rtt_sample;
        let Some(end) = self.end.filter(|end| ack.acked.end >= *end) else {
            return false;
        };
        let both_arrived = ack.dsack.is_some_and(|block| block.end == end)
            || ack.is_duplicate && ack.sacks.is_some_and(<[_]>::is_empty);
        let harmless = !self.was_resent || both_arrived;
        let repaired = !harmless && ack.acked.end > end;
        if harmless || repaired {
            self.end = None;
        }
        repaired
    }
}
