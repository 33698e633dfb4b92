//! BBR's estimates of the path: its rate, its delay, how its ACKs bunch, and when it is full.

use super::sampler::Sample;
use crate::Instant;
use crate::time::{Micros, SECOND};

const PROBE_RTT_INTERVAL: Micros = 5 * SECOND;
const MIN_RTT_WINDOW: Micros = 10 * SECOND;
const EXTRA_ACKED_ROUNDS: usize = 10;
/// The pipe is full after this many rounds in which the rate grew by less than this.
const PLATEAU_ROUNDS: u8 = 3;
const PLATEAU_GROWTH: f64 = 1.25;

/// BBR.max_bw: the highest rate of this cycle of probing and of the last.
#[derive(Default)]
pub(super) struct MaxBandwidth {
    previous: f64,
    current: f64,
}

impl MaxBandwidth {
    /// With a rate that the next full probe replaces.
    pub fn remembering(previous: f64) -> Self {
        Self {
            previous,
            current: 0.0,
        }
    }

    pub fn get(&self) -> f64 {
        self.previous.max(self.current)
    }

    /// UpdateMaxBw.
    pub fn on_sample(&mut self, sample: &Sample) {
        if !sample.is_app_limited || sample.rate >= self.get() {
            self.current = self.current.max(sample.rate);
        }
    }

    /// AdvanceMaxBwFilter. A cycle without a sample displaces nothing.
    pub fn advance(&mut self) {
        if self.current > 0.0 {
            self.previous = std::mem::take(&mut self.current);
        }
    }
}

#[derive(Clone, Copy)]
struct Lowest {
    rtt: Option<Micros>,
    at: Instant,
}

/// BBR.min_rtt, and the shorter minimum whose age calls for ProbeRTT.
pub(super) struct MinRtt {
    long: Lowest,
    short: Lowest,
}

impl MinRtt {
    pub fn new(rtt: Option<Micros>, now: Instant) -> Self {
        let lowest = Lowest { rtt, at: now };
        Self {
            long: lowest,
            short: Lowest {
                rtt: None,
                ..lowest
            },
        }
    }

    pub fn get(&self) -> Option<Micros> {
        self.long.rtt
    }

    /// UpdateMinRTT. Returns whether it is time for ProbeRTT.
    pub fn on_ack(&mut self, rtt: Option<Micros>, now: Instant) -> bool {
        let is_lower = |rtt: Option<Micros>, than: Lowest| {
            rtt.is_some_and(|rtt| than.rtt.is_none_or(|lowest| rtt < lowest))
        };
        let is_expired = now.since(self.short.at) > PROBE_RTT_INTERVAL;
        if is_lower(rtt, self.short) || rtt.is_some() && is_expired {
            self.short = Lowest { rtt, at: now };
        }
        if is_lower(self.short.rtt, self.long) || now.since(self.long.at) > MIN_RTT_WINDOW {
            self.long = self.short;
        }
        is_expired
    }

    pub fn on_probed(&mut self, now: Instant) {
        self.short.at = now;
    }
}

/// BBR.extra_acked: how far ACKs have lately run ahead of the estimated rate.
#[derive(Default)]
pub(super) struct Aggregation {
    since: Instant,
    delivered: f64,
    /// The most in each of the last rounds, newest first.
    extra: [u32; EXTRA_ACKED_ROUNDS],
}

impl Aggregation {
    /// Startup looks back only one round.
    pub fn extra_acked(&self, is_pipe_full: bool) -> u32 {
        let rounds = if is_pipe_full { EXTRA_ACKED_ROUNDS } else { 2 };
        self.extra[..rounds].iter().copied().max().unwrap_or(0)
    }

    pub fn restart(&mut self, now: Instant) {
        (self.since, self.delivered) = (now, 0.0);
    }

    pub fn on_round(&mut self) {
        self.extra.rotate_right(1);
        self.extra[0] = 0;
    }

    /// UpdateACKAggregation.
    pub fn on_ack(&mut self, delivered: u32, bandwidth: f64, cwnd: u32, now: Instant) {
        let mut expected = bandwidth * now.since(self.since) as f64;
        if self.delivered <= expected {
            self.restart(now);
            expected = 0.0;
        }
        self.delivered += f64::from(delivered);
        self.extra[0] = self.extra[0].max(cwnd.min((self.delivered - expected) as u32));
    }
}

/// Notices that sending faster has stopped raising the delivery rate.
#[derive(Default)]
pub(super) struct Plateau {
    baseline: f64,
    flat_rounds: u8,
}

impl Plateau {
    /// ResetFullBW.
    pub fn from(baseline: f64) -> Self {
        Self {
            baseline,
            flat_rounds: 0,
        }
    }

    /// BBR.full_bw_now.
    pub fn is_reached(&self) -> bool {
        self.flat_rounds >= PLATEAU_ROUNDS
    }

    /// CheckFullBWReached.
    pub fn on_round(&mut self, sample: &Sample) {
        if self.is_reached() || sample.is_app_limited {
            return;
        }
        if sample.rate >= self.baseline * PLATEAU_GROWTH {
            *self = Self::from(sample.rate);
        } else {
            self.flat_rounds += 1;
        }
    }
}

/// The limits that loss has set. The short-term ones hold until the next probe for bandwidth.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub bandwidth_shortterm: f64,
    pub inflight_shortterm: u32,
    pub inflight_longterm: u32,
}

impl Bounds {
    pub const UNLIMITED: u32 = u32::MAX;

    pub fn longterm(inflight_longterm: u32) -> Self {
        Self {
            bandwidth_shortterm: f64::INFINITY,
            inflight_shortterm: Self::UNLIMITED,
            inflight_longterm,
        }
    }

    /// ResetShortTermModel.
    pub fn lift_shortterm(&mut self) {
        *self = Self::longterm(self.inflight_longterm);
    }

    pub fn loosen_to(&mut self, other: &Self) {
        self.bandwidth_shortterm = self.bandwidth_shortterm.max(other.bandwidth_shortterm);
        self.inflight_shortterm = self.inflight_shortterm.max(other.inflight_shortterm);
        self.inflight_longterm = self.inflight_longterm.max(other.inflight_longterm);
    }
}
