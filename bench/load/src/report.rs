//! The result of one run of load. Its fields are those of the JSON, and so permanent.
//!
//! A field that an earlier release did not write has a default, so that its reports can be read.

mod gates;
mod limits;
mod merge;
mod parts;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use self::gates::{ErrorGate, LatencyGate};
pub use self::gates::{Gates, RateGate};
use self::limits::GeneratorHealth;
pub use self::parts::{Direction, Interval, Missing, RequestReport, Traffic, per_second};
use self::parts::{Histograms, errors_by_kind, statuses};
use super::counters::{Counters, Failure, Outcomes};
use super::distribution::{Distribution, Latency};
use super::plan::{Plan, Protocol};
use super::utilization::Utilization;

/// Rises only when a field changes its meaning or goes away.
pub const FORMAT_VERSION: u32 = 1;
/// The preamble, frame check sequence and gap that go with each Ethernet frame.
const FRAMING_BYTES: f64 = 24.0;

/// What a report is made from.
pub struct Measurement {
    pub workers: usize,
    pub started_at: SystemTime,
    pub counters: Counters,
    pub groups: Vec<(String, Outcomes)>,
    pub series: Vec<Interval>,
    /// That of the busiest worker.
    pub utilization: Utilization,
    pub traffic: Traffic,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    format_version: u32,
    /// A few words on what was sent.
    #[serde(default)]
    pub(super) title: String,
    /// In RFC 3339.
    started_at: Option<String>,
    pub(super) settings: Settings,
    /// For how long requests were started.
    pub(super) seconds: f64,
    #[serde(default)]
    pub(super) interrupted: bool,
    /// The signal came before the measurement, so the figures are the warm-up's.
    #[serde(default)]
    pub(super) warmup_only: bool,
    /// The sum of `requests`, `requests_failed` and `requests_unsent`.
    #[serde(default)]
    pub(super) requests_scheduled: u64,
    /// Those that got a good reply.
    pub requests: u64,
    #[serde(default)]
    pub(super) requests_failed: u64,
    pub requests_unsent: u64,
    /// Those of `requests` that were answered after `seconds`, and are left out of the rate.
    #[serde(default)]
    requests_late: u64,
    #[serde(default)]
    requests_resent: u64,
    pub requests_per_second: f64,
    connections: u64,
    connections_per_second: f64,
    #[serde(default)]
    tls_handshakes: u64,
    #[serde(default)]
    tls_handshakes_resumed: u64,
    server_max_streams: Option<u32>,
    pub sent: Direction,
    pub received: Direction,
    pub latency_microseconds: Latency,
    #[serde(default)]
    tcp_handshake_microseconds: Latency,
    #[serde(default)]
    tls_handshake_microseconds: Latency,
    #[serde(default)]
    statuses: BTreeMap<u16, u64>,
    #[serde(default)]
    unexpected_statuses: BTreeMap<u16, u64>,
    pub errors: BTreeMap<String, u64>,
    error_detail: Option<String>,
    #[serde(default)]
    generator: GeneratorHealth,
    max_p99: Option<LatencyGate>,
    max_errors: Option<ErrorGate>,
    min_rate: Option<RateGate>,
    /// Empty if there was one request.
    #[serde(default)]
    pub(super) mix: Vec<RequestReport>,
    #[serde(default)]
    pub(super) series: Vec<Interval>,
    histograms: Option<Histograms>,
    /// What an earlier release did not record, in this report or in one that was merged into it.
    #[serde(default)]
    pub(super) missing: BTreeSet<Missing>,
    #[serde(default)]
    pub(super) warnings: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Settings {
    pub server: SocketAddr,
    #[serde(default = "http1")]
    pub protocol: String,
    /// How many reports were merged into this one.
    #[serde(default = "one")]
    pub machines: u64,
    pub workers: u64,
    pub connections: u64,
    pub pipeline: u16,
    #[serde(default = "one")]
    pub streams: u64,
    pub close: bool,
    pub rate: Option<f64>,
    #[serde(default)]
    pub tls: bool,
}

fn http1() -> String {
    Protocol::Http1.name().into()
}

fn one() -> u64 {
    1
}

impl Settings {
    fn new(plan: &Plan, workers: usize) -> Self {
        Self {
            server: plan.server,
            protocol: plan.protocol.name().into(),
            machines: 1,
            workers: workers as u64,
            connections: plan.connections.into(),
            pipeline: plan.pipeline,
            streams: plan.protocol.streams().into(),
            close: plan.close,
            rate: plan.rate,
            tls: plan.tls.is_some(),
        }
    }

    /// The protocol, and how connections are used.
    pub fn describe_protocol(&self) -> String {
        let reuse = match (self.close, self.pipeline, self.streams) {
            (true, ..) => "one request on each connection".into(),
            (_, 2.., _) => format!("pipelined {} deep", self.pipeline),
            (.., 2..) => format!("{} streams on each connection", self.streams),
            _ => "connections kept open".into(),
        };
        let tls = if self.tls { " over TLS" } else { "" };
        format!("{}{tls}, {reuse}", self.protocol)
    }
}

impl Report {
    pub(super) fn new(plan: &Plan, measurement: Measurement) -> Self {
        let (counters, traffic) = (measurement.counters, measurement.traffic);
        let (outcomes, handshakes) = (&counters.outcomes, counters.tcp_handshakes.len());
        let seconds = counters.time.as_secs_f64() / measurement.workers as f64;
        let [sent, received] = [0, 1].map(|way| Direction {
            packets_per_second: per_second(traffic.packets[way], seconds),
            bits_per_second: per_second(traffic.bytes[way], seconds) * 8.0,
            share_of_line_rate: None,
        });
        let mut report = Self {
            format_version: FORMAT_VERSION,
            title: String::new(),
            started_at: Some(humantime::format_rfc3339_millis(measurement.started_at).to_string()),
            settings: Settings::new(plan, measurement.workers),
            seconds,
            interrupted: false,
            warmup_only: false,
            requests_scheduled: counters.scheduled,
            requests: outcomes.latency.len(),
            requests_failed: outcomes.failed,
            requests_unsent: counters.unsent,
            requests_late: counters.late,
            requests_resent: counters.resent,
            requests_per_second: per_second(outcomes.latency.len() - counters.late, seconds),
            connections: handshakes,
            connections_per_second: per_second(handshakes, seconds),
            tls_handshakes: counters.tls_handshakes.len(),
            tls_handshakes_resumed: counters.tls_resumed,
            server_max_streams: counters.server_max_streams,
            sent,
            received,
            latency_microseconds: Latency::of(&outcomes.latency),
            tcp_handshake_microseconds: Latency::of(&counters.tcp_handshakes),
            tls_handshake_microseconds: Latency::of(&counters.tls_handshakes),
            statuses: statuses(&outcomes.statuses),
            unexpected_statuses: statuses(&outcomes.unexpected_statuses),
            errors: errors_by_kind(outcomes).collect(),
            error_detail: counters.detail.as_deref().map(String::from),
            generator: GeneratorHealth::new(measurement.utilization, seconds, traffic, &counters),
            max_p99: None,
            max_errors: None,
            min_rate: None,
            mix: measurement
                .groups
                .into_iter()
                .map(RequestReport::new)
                .collect(),
            series: measurement.series,
            histograms: Some(Histograms {
                latency: Distribution::of(&outcomes.latency),
                tcp_handshake: Distribution::of(&counters.tcp_handshakes),
                tls_handshake: Distribution::of(&counters.tls_handshakes),
            }),
            missing: BTreeSet::new(),
            warnings: Vec::new(),
        };
        report.find_limits();
        report
    }

    /// Reads the report of any release, and notes what that release did not record.
    pub(super) fn from_json(json: serde_json::Value) -> serde_json::Result<Self> {
        let lacks = |field| json.get(field).is_none();
        let missing = Vec::from_iter(Missing::ALL.into_iter().filter(|it| lacks(it.field())));
        let lacks_unexpected = lacks("unexpected_statuses");
        let mut report: Self = serde_json::from_value(json)?;
        if missing.contains(&Missing::FailedRequests) {
            let connects = [Failure::Connect, Failure::Refused, Failure::ConnectTimeout];
            let of_connections: u64 = connects.map(|it| report.errors_of(it)).iter().sum();
            report.requests_failed = report.error_count() - of_connections;
            let ended = report.requests + report.requests_unsent;
            report.requests_scheduled = ended.saturating_add(report.requests_failed);
        }
        if lacks_unexpected {
            report.unexpected_statuses = report.statuses.clone();
            (report.unexpected_statuses).retain(|status, _| !(200..400).contains(status));
        }
        if report.title.is_empty() {
            report.title = report.settings.server.to_string();
        }
        report.missing.extend(missing);
        Ok(report)
    }

    /// Whether the counts agree with each other, as they do in every report that was not edited.
    pub(super) fn adds_up(&self) -> bool {
        let ended = (self.requests + self.requests_unsent).checked_add(self.requests_failed);
        ended == Some(self.requests_scheduled)
            && self.error_count() <= super::distribution::MAX_FIGURE
            && self
                .distribution()
                .is_none_or(|it| it.count() == self.requests)
    }

    pub(super) fn on_link(mut self, bits_per_second: Option<f64>) -> Self {
        for way in [&mut self.sent, &mut self.received] {
            let on_wire = way.bits_per_second + way.packets_per_second * FRAMING_BYTES * 8.0;
            way.share_of_line_rate = bits_per_second.map(|speed| on_wire / speed);
        }
        self.find_limits();
        self
    }

    /// The latency of the good replies.
    pub(super) fn distribution(&self) -> Option<&Distribution> {
        self.histograms.as_ref().map(|it| &it.latency)
    }

    pub(super) fn error_count(&self) -> u64 {
        self.errors.values().copied().fold(0, u64::saturating_add)
    }

    fn errors_of(&self, kind: Failure) -> u64 {
        self.errors.get(kind.name()).copied().unwrap_or(0)
    }

    /// The errors other than replies that came but were not the expected ones.
    fn transport_errors(&self) -> u64 {
        let replies = [Failure::Status, Failure::Body, Failure::StreamReset];
        self.error_count() - replies.map(|it| self.errors_of(it)).iter().sum::<u64>()
    }

    fn is_behind(&self) -> bool {
        self.requests_unsent > self.requests_scheduled / 100
    }

    pub fn require_replies(&self) -> io::Result<()> {
        if self.requests > 0 {
            return Ok(());
        }
        let cause = match (
            self.error_count(),
            self.requests_scheduled - self.requests_unsent,
        ) {
            (0, 0) => "no connection was made in time".to_owned(),
            _ => format!("errors: {}", self.describe_errors()),
        };
        let remedy = if self.errors_of(Failure::Malformed) > 0 {
            ""
        } else if self.errors_of(Failure::Status) + self.errors_of(Failure::Body) > 0 {
            ": check the request, or what its reply is expected to be"
        } else {
            ": check the URL and that the server is up"
        };
        let server = self.settings.server;
        Err(io::Error::other(format!(
            "no good reply came from {server} ({cause}){remedy}"
        )))
    }
}

#[cfg(test)]
pub mod tests;
