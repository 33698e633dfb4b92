//! The result of one run of load. Its fields are those of the JSON, and so permanent.

mod limits;
mod text;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use self::limits::GeneratorHealth;
use super::utilization::Utilization;
use super::plan::Plan;
use super::counters::{Failure, Counters};

/// Rises only when a field changes its meaning or goes away.
pub const FORMAT_VERSION: u32 = 1;
/// The preamble, frame check sequence and gap that go with each Ethernet frame.
const FRAMING_BYTES: f64 = 24.0;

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

/// What a report is made from.
pub struct Measurement {
    pub workers: usize,
    pub counters: Counters,
    pub series: Vec<Interval>,
    /// That of the hardest-working worker.
    pub utilization: Utilization,
    pub traffic: Traffic,
}

#[derive(Serialize)]
pub struct Report {
    format_version: u32,
    pub(super) settings: Settings,
    /// For how long requests were started.
    pub(super) seconds: f64,
    pub(super) interrupted: bool,
    /// The signal came before the measurement, so the figures are the warm-up's.
    pub(super) warmup_only: bool,
    /// The sum of `requests`, `requests_failed` and `requests_unsent`.
    requests_scheduled: u64,
    /// Those that got a good reply.
    pub requests: u64,
    pub(super) requests_failed: u64,
    pub requests_unsent: u64,
    /// Those of `requests` that were answered after `seconds`, and are left out of the rate.
    requests_late: u64,
    requests_resent: u64,
    pub requests_per_second: f64,
    connections: u64,
    connections_per_second: f64,
    tls_handshakes: u64,
    pub sent: Direction,
    pub received: Direction,
    pub latency_microseconds: Latency,
    tcp_handshake_microseconds: Latency,
    tls_handshake_microseconds: Latency,
    statuses: BTreeMap<u16, u64>,
    pub errors: BTreeMap<&'static str, u64>,
    generator: GeneratorHealth,
    max_p99: Option<Goal>,
    pub(super) series: Vec<Interval>,
    #[serde(skip)]
    pub(super) counters: Counters,
}

#[derive(Serialize)]
pub struct Settings {
    pub server: SocketAddr,
    pub workers: usize,
    pub connections: u32,
    pub pipeline: u16,
    pub close: bool,
    pub rate: Option<f64>,
    tls: bool,
}

#[derive(Serialize)]
struct Goal {
    microseconds: f64,
    met: bool,
}

#[derive(Serialize)]
pub struct Direction {
    pub packets_per_second: f64,
    /// From the Ethernet header to the end of the payload.
    bits_per_second: f64,
    /// From 0 to 1, with Ethernet's framing.
    share_of_line_rate: Option<f64>,
}

#[derive(Serialize)]
pub struct Latency {
    min: f64,
    mean: f64,
    pub p50: f64,
    p90: f64,
    pub p99: f64,
    p99_9: f64,
    p99_99: f64,
    pub max: f64,
}

impl Latency {
    fn new(nanoseconds: &Histogram<u64>) -> Self {
        let at = |quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1e3;
        Self {
            min: at(0.0),
            mean: nanoseconds.mean() / 1e3,
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            p99_9: at(0.999),
            p99_99: at(0.9999),
            max: at(1.0),
        }
    }

    pub(super) fn percentiles(&self) -> [(&'static str, f64); 6] {
        [
            ("p50", self.p50),
            ("p90", self.p90),
            ("p99", self.p99),
            ("p99.9", self.p99_9),
            ("p99.99", self.p99_99),
            ("max", self.max),
        ]
    }
}

/// About a second of a run. The last also has what was answered or failed after the end.
#[derive(Serialize)]
pub struct Interval {
    /// When it ended, from the start of the run.
    pub at_seconds: f64,
    pub seconds: f64,
    pub requests: u64,
    pub requests_per_second: f64,
    pub errors: u64,
    /// `None` without a good reply.
    pub latency_microseconds: Option<Latency>,
}

impl Interval {
    /// `so_far` is the time of the run's counters, this one included.
    pub fn new(counters: &Counters, so_far: Duration, workers: usize) -> Self {
        let seconds = counters.time.as_secs_f64() / workers as f64;
        let requests = counters.latency.len();
        Self {
            at_seconds: so_far.as_secs_f64() / workers as f64,
            seconds,
            requests,
            requests_per_second: per_second(requests - counters.late, seconds),
            errors: counters.errors(),
            latency_microseconds: (requests > 0).then(|| Latency::new(&counters.latency)),
        }
    }
}

pub fn per_second(count: u64, seconds: f64) -> f64 {
    if seconds > 0.0 {
        count as f64 / seconds
    } else {
        0.0
    }
}

impl Report {
    pub(super) fn new(plan: &Plan, measurement: Measurement) -> Self {
        let Measurement {
            workers,
            counters,
            series,
            utilization,
            traffic,
        } = measurement;
        let seconds = counters.time.as_secs_f64() / workers as f64;
        let [sent, received] = [0, 1].map(|way| Direction {
            packets_per_second: per_second(traffic.packets[way], seconds),
            bits_per_second: per_second(traffic.bytes[way], seconds) * 8.0,
            share_of_line_rate: None,
        });
        let statuses = (0..).zip(counters.statuses.iter().copied());
        let mut report = Self {
            format_version: FORMAT_VERSION,
            settings: Settings {
                server: plan.server,
                workers,
                connections: plan.connections,
                pipeline: plan.pipeline,
                close: plan.close,
                rate: plan.rate,
                tls: plan.tls.is_some(),
            },
            seconds,
            interrupted: false,
            warmup_only: false,
            requests_scheduled: counters.scheduled,
            requests: counters.latency.len(),
            requests_failed: counters.failed,
            requests_unsent: counters.unsent,
            requests_late: counters.late,
            requests_resent: counters.resent,
            requests_per_second: per_second(counters.latency.len() - counters.late, seconds),
            connections: counters.tcp_handshakes.len(),
            connections_per_second: per_second(counters.tcp_handshakes.len(), seconds),
            tls_handshakes: counters.tls_handshakes.len(),
            sent,
            received,
            latency_microseconds: Latency::new(&counters.latency),
            tcp_handshake_microseconds: Latency::new(&counters.tcp_handshakes),
            tls_handshake_microseconds: Latency::new(&counters.tls_handshakes),
            statuses: statuses.filter(|(_, count)| *count > 0).collect(),
            errors: Failure::NAMES.into_iter().zip(counters.failures).collect(),
            generator: GeneratorHealth::new(utilization, seconds, traffic.dropped),
            max_p99: None,
            series,
            counters,
        };
        report.find_limits();
        report
    }

    pub(super) fn on_link(mut self, bits_per_second: Option<f64>) -> Self {
        for way in [&mut self.sent, &mut self.received] {
            let on_wire = way.bits_per_second + way.packets_per_second * FRAMING_BYTES * 8.0;
            way.share_of_line_rate = bits_per_second.map(|speed| on_wire / speed);
        }
        self.find_limits();
        self
    }

    pub(super) fn held_to(mut self, max_p99: Option<Duration>) -> Self {
        self.max_p99 = max_p99.map(|limit| {
            let microseconds = limit.as_nanos() as f64 / 1e3;
            let met = self.p99_of_scheduled().is_some_and(|it| it <= microseconds);
            Goal { microseconds, met }
        });
        self
    }

    pub(super) fn met_its_goal(&self) -> Option<bool> {
        self.max_p99.as_ref().map(|goal| goal.met)
    }

    /// In microseconds. A request without a good reply counts as slower than any that got one, so a
    /// server cannot pass by turning requests away. A closed loop starts none without a
    /// connection, so there a failed dial counts as one.
    fn p99_of_scheduled(&self) -> Option<f64> {
        let failed_dials = match self.settings.rate {
            Some(_) => 0,
            None => self.counters.errors().saturating_sub(self.requests_failed),
        };
        let all = self.requests_scheduled + failed_dials;
        let rank = all - all / 100;
        (1..=self.requests).contains(&rank).then(|| {
            let quantile = (rank as f64 - 0.5) / self.requests as f64;
            self.counters.latency.value_at_quantile(quantile) as f64 / 1e3
        })
    }

    fn is_behind(&self) -> bool {
        self.requests_unsent * 100 > self.requests_scheduled
    }

    pub fn describe_errors(&self) -> String {
        let counted = self.errors.iter().filter(|(_, count)| **count > 0);
        let parts: Vec<_> = counted.map(|(kind, n)| format!("{n} {kind}")).collect();
        match &self.counters.detail {
            _ if parts.is_empty() => "none".into(),
            Some(error) => format!("{} ({error})", parts.join(", ")),
            None => parts.join(", "),
        }
    }

    pub fn require_replies(&self) -> io::Result<()> {
        if self.requests > 0 {
            return Ok(());
        }
        let cause = match (self.counters.errors(), self.connections) {
            (0, 0) => "no connection was made in time".to_owned(),
            _ => format!("errors: {}", self.describe_errors()),
        };
        Err(io::Error::other(format!(
            "no good reply came from {} ({cause}): check the URL and that the server is up",
            self.settings.server
        )))
    }
}

#[cfg(test)]
mod tests;
