//! HyStart++ (RFC 9406 §4): leave the first slow start when delay rises, before loss does.

use shunt_wire::Seq;

use super::interface::Feedback;
use super::path::Path;
use crate::time::{MILLISECOND, Micros};

const MIN_RTT_THRESHOLD: Micros = 4 * MILLISECOND;
const MAX_RTT_THRESHOLD: Micros = 16 * MILLISECOND;
const RTT_DIVISOR: Micros = 8;
const SAMPLES_PER_ROUND: u32 = 8;
const CSS_GROWTH_DIVISOR: u32 = 4;
const CSS_ROUNDS: u8 = 5;

#[derive(Clone, Copy, Default, Debug)]
pub(super) struct HyStart {
    round_end: Option<Seq>,
    last_round_rtt: Option<Micros>,
    round_rtt: Option<Micros>,
    samples: u32,
    /// Set during conservative slow start: the RTT that began it.
    baseline: Option<Micros>,
    css_rounds: u8,
}

impl HyStart {
    pub fn on_delivery(&mut self, path: &mut Path, feedback: &Feedback) {
        if path.ssthresh != u32::MAX {
            return path.slow_start(feedback.delivered);
        }
        if self
            .round_end
            .is_none_or(|end| feedback.outstanding.start > end)
        {
            self.round_end = Some(feedback.outstanding.end);
            self.last_round_rtt = self.round_rtt.take();
            self.samples = 0;
            self.css_rounds = self.baseline.map_or(0, |_| self.css_rounds + 1);
        }
        if self.css_rounds >= CSS_ROUNDS {
            path.ssthresh = path.cwnd;
            return;
        }
        path.slow_start(feedback.delivered / self.baseline.map_or(1, |_| CSS_GROWTH_DIVISOR));
        if let Some(rtt) = feedback.rtt {
            self.on_sample(rtt);
        }
    }

    fn on_sample(&mut self, rtt: Micros) {
        let current = self.round_rtt.map_or(rtt, |least| least.min(rtt));
        self.round_rtt = Some(current);
        self.samples += 1;
        if self.samples < SAMPLES_PER_ROUND {
            return;
        }
        let threshold =
            |last: Micros| last + (last / RTT_DIVISOR).clamp(MIN_RTT_THRESHOLD, MAX_RTT_THRESHOLD);
        self.baseline = match (self.baseline, self.last_round_rtt) {
            (Some(baseline), _) if current < baseline => None,
            (None, Some(last)) if current >= threshold(last) => Some(current),
            (unchanged, _) => unchanged,
        };
    }
}
