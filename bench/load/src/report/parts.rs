//! The figures of a report for each direction, each second and each request of a mix.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::counters::{Counters, Failure, Outcomes, StatusCounts};
use crate::distribution::{Distribution, Latency};

/// Each pair has what was sent, then what was received.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub packets: [u64; 2],
    pub bytes: [u64; 2],
    /// Frames that found our receive rings full.
    pub dropped: u64,
}

impl Traffic {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            packets: [0, 1].map(|way| self.packets[way] - earlier.packets[way]),
            bytes: [0, 1].map(|way| self.bytes[way] - earlier.bytes[way]),
            dropped: self.dropped.saturating_sub(earlier.dropped),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Direction {
    pub packets_per_second: f64,
    /// From the Ethernet header to the end of the payload.
    pub(super) bits_per_second: f64,
    /// From 0 to 1, with Ethernet's framing.
    pub(super) share_of_line_rate: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Histograms {
    pub latency: Distribution,
    pub tcp_handshake: Distribution,
    pub tls_handshake: Distribution,
}

/// About a second of a run. The last also has what was answered or failed after the end.
#[derive(Serialize, Deserialize)]
pub struct Interval {
    /// When it ended, from the start of the run.
    pub at_seconds: f64,
    pub seconds: f64,
    pub requests: u64,
    pub requests_per_second: f64,
    pub errors: u64,
    /// `None` without a good reply.
    pub latency_microseconds: Option<Latency>,
    /// Coarse, since a long run has many.
    pub histogram: Option<Distribution>,
}

impl Interval {
    /// `so_far` is the time of the run's counters, these included.
    pub fn new(counters: &Counters, so_far: Duration, workers: usize) -> Self {
        let seconds = counters.time.as_secs_f64() / workers as f64;
        let latency = &counters.outcomes.latency;
        Self {
            at_seconds: so_far.as_secs_f64() / workers as f64,
            seconds,
            requests: latency.len(),
            requests_per_second: per_second(latency.len() - counters.late, seconds),
            errors: counters.outcomes.errors(),
            latency_microseconds: (!latency.is_empty()).then(|| Latency::of(latency)),
            histogram: Some(Distribution::of(&Distribution::of(latency).to_histogram(1))),
        }
    }
}

/// The figures of one request of a mix.
#[derive(Serialize, Deserialize)]
pub struct RequestReport {
    pub name: String,
    /// Those that got a good reply.
    pub requests: u64,
    pub requests_failed: u64,
    pub latency_microseconds: Latency,
    pub statuses: BTreeMap<u16, u64>,
    pub unexpected_statuses: BTreeMap<u16, u64>,
    /// Only the kinds that occurred.
    pub errors: BTreeMap<String, u64>,
    pub histogram: Distribution,
}

impl RequestReport {
    pub fn new((name, outcomes): (String, Outcomes)) -> Self {
        Self {
            name,
            requests: outcomes.latency.len(),
            requests_failed: outcomes.failed,
            latency_microseconds: Latency::of(&outcomes.latency),
            statuses: statuses(&outcomes.statuses),
            unexpected_statuses: statuses(&outcomes.unexpected_statuses),
            errors: errors_by_kind(&outcomes).filter(|it| it.1 > 0).collect(),
            histogram: Distribution::of(&outcomes.latency),
        }
    }

    pub fn error_share(&self) -> f64 {
        self.requests_failed as f64 / (self.requests + self.requests_failed).max(1) as f64
    }
}

/// Figures that the reports of earlier releases do not have.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Missing {
    Histograms,
    Mix,
    StartTime,
    FailedRequests,
    Statuses,
    Series,
    HandshakeTimes,
    GeneratorLimits,
}

impl Missing {
    pub const ALL: [Self; 8] = [
        Self::Histograms,
        Self::Mix,
        Self::StartTime,
        Self::FailedRequests,
        Self::Statuses,
        Self::Series,
        Self::HandshakeTimes,
        Self::GeneratorLimits,
    ];

    /// The JSON field whose absence shows it, and its name for people.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Histograms => ("histograms", "histograms (needed to merge percentiles)"),
            Self::Mix => ("mix", "figures for each request of a mix"),
            Self::StartTime => ("started_at", "the start time"),
            Self::FailedRequests => ("requests_failed", "failed requests (estimated from errors)"),
            Self::Statuses => ("statuses", "statuses"),
            Self::Series => ("series", "the time series"),
            Self::HandshakeTimes => ("tcp_handshake_microseconds", "handshake times"),
            Self::GeneratorLimits => ("generator", "the generator's limits"),
        }
    }

    pub fn field(self) -> &'static str {
        self.names().0
    }

    pub fn describe(self) -> &'static str {
        self.names().1
    }
}

pub fn statuses(counts: &StatusCounts) -> BTreeMap<u16, u64> {
    counts.0.iter().copied().collect()
}

pub fn errors_by_kind(outcomes: &Outcomes) -> impl Iterator<Item = (String, u64)> {
    Failure::NAMES
        .into_iter()
        .map(String::from)
        .zip(outcomes.failures)
}

pub fn per_second(count: u64, seconds: f64) -> f64 {
    if seconds > 0.0 {
        count as f64 / seconds
    } else {
        0.0
    }
}
