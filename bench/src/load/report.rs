//! The result of a run of load: as text, as JSON and as a histogram.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Plan;
use super::tally::{Failure, Tally};
use crate::units::{microseconds, short};

/// Rises only when a field changes its meaning or goes away.
const FORMAT_VERSION: u32 = 1;
/// The preamble, frame check sequence and gap that go with each Ethernet frame.
const FRAMING_BYTES: f64 = 24.0;

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl Traffic {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            packets: self.packets - earlier.packets,
            bytes: self.bytes - earlier.bytes,
        }
    }
}

#[derive(Serialize)]
pub struct Report {
    format_version: u32,
    settings: Settings,
    seconds: f64,
    /// Those that got a good reply.
    pub requests: u64,
    pub requests_per_second: f64,
    pub requests_unsent: u64,
    connections: u64,
    connections_per_second: f64,
    pub sent: Direction,
    pub received: Direction,
    pub latency_microseconds: Latency,
    pub errors: BTreeMap<&'static str, u64>,
    #[serde(skip)]
    tally: Tally,
}

#[derive(Serialize)]
struct Settings {
    server: SocketAddr,
    workers: usize,
    connections: u32,
    pipeline: u16,
    close: bool,
    rate: Option<f64>,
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
    max: f64,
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
}

impl Report {
    pub(super) fn new(
        plan: &Plan,
        workers: usize,
        time: Duration,
        tally: Tally,
        traffic: [Traffic; 2],
    ) -> Self {
        let seconds = time.as_secs_f64().max(1e-9);
        let [sent, received] = traffic.map(|traffic| Direction {
            packets_per_second: traffic.packets as f64 / seconds,
            bits_per_second: traffic.bytes as f64 * 8.0 / seconds,
            share_of_line_rate: None,
        });
        Self {
            format_version: FORMAT_VERSION,
            settings: Settings {
                server: plan.server,
                workers,
                connections: plan.connections,
                pipeline: plan.pipeline,
                close: plan.close,
                rate: plan.rate,
            },
            seconds,
            requests: tally.latency.len(),
            requests_per_second: tally.latency.len() as f64 / seconds,
            requests_unsent: tally.unsent,
            connections: tally.connections,
            connections_per_second: tally.connections as f64 / seconds,
            sent,
            received,
            latency_microseconds: Latency::new(&tally.latency),
            errors: Failure::NAMES.into_iter().zip(tally.failures).collect(),
            tally,
        }
    }

    pub(super) fn on_link(mut self, bits_per_second: Option<f64>) -> Self {
        for way in [&mut self.sent, &mut self.received] {
            let on_wire = way.bits_per_second + way.packets_per_second * FRAMING_BYTES * 8.0;
            way.share_of_line_rate = bits_per_second.map(|speed| on_wire / speed);
        }
        self
    }

    pub fn describe_errors(&self) -> String {
        let counted = self.errors.iter().filter(|(_, count)| **count > 0);
        let parts: Vec<_> = counted.map(|(kind, n)| format!("{n} {kind}")).collect();
        match &self.tally.dial_error {
            _ if parts.is_empty() => "none".into(),
            Some(error) => format!("{} ({error})", parts.join(", ")),
            None => parts.join(", "),
        }
    }

    pub fn require_replies(&self) -> io::Result<()> {
        if self.requests > 0 {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "no good reply came from {} (errors: {}): check the URL and that the server is up",
            self.settings.server,
            self.describe_errors()
        )))
    }

    /// The percentile distribution that HdrHistogram's plotters read.
    pub(super) fn write_hgrm(&self, out: &mut impl Write) -> io::Result<()> {
        const PER_MILLISECOND: f64 = 1e6;
        let histogram = &self.tally.latency;
        writeln!(
            out,
            "       Value     Percentile TotalCount 1/(1-Percentile)\n"
        )?;
        let mut total = 0;
        for step in histogram.iter_quantiles(5) {
            total += step.count_since_last_iteration();
            let value = step.value_iterated_to() as f64 / PER_MILLISECOND;
            let quantile = step.quantile_iterated_to();
            write!(out, "{value:12.6} {quantile:.12} {total:10}")?;
            if quantile < 1.0 {
                write!(out, " {:14.2}", 1.0 / (1.0 - quantile))?;
            }
            writeln!(out)?;
        }
        let [mean, deviation, max] = [histogram.mean(), histogram.stdev(), histogram.max() as f64]
            .map(|nanoseconds| nanoseconds / PER_MILLISECOND);
        writeln!(
            out,
            "#[Mean    = {mean:12.6}, StdDeviation   = {deviation:12.6}]"
        )?;
        writeln!(out, "#[Max     = {max:12.6}, Total count    = {total:12}]")?;
        out.flush()
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [packets, bits] = [self.packets_per_second, self.bits_per_second].map(short);
        write!(out, "{packets} packets/s, {bits} bit/s")?;
        match self.share_of_line_rate {
            Some(share) => write!(out, ", {:.1}% of line rate", share * 100.0),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, rate, count) in [
            ("Requests", self.requests_per_second, self.requests),
            ("Connections", self.connections_per_second, self.connections),
        ] {
            let (rate, seconds) = (short(rate), self.seconds);
            writeln!(out, "{name:<13}{rate}/s ({count} in {seconds:.2} s)")?;
        }
        writeln!(out, "Sent         {}", self.sent)?;
        writeln!(out, "Received     {}", self.received)?;
        if self.requests > 0 {
            let latency = &self.latency_microseconds;
            let parts = [
                ("p50", latency.p50),
                ("p90", latency.p90),
                ("p99", latency.p99),
                ("p99.9", latency.p99_9),
                ("p99.99", latency.p99_99),
                ("max", latency.max),
            ];
            let parts = parts.map(|(name, value)| format!("{name} {}", microseconds(value)));
            writeln!(out, "Latency      {}", parts.join(", "))?;
        }
        if self.requests_unsent * 100 > self.requests {
            let unsent = self.requests_unsent;
            writeln!(out, "Behind       {unsent} requests were due but not sent")?;
        }
        writeln!(out, "Errors       {}", self.describe_errors())
    }
}

#[cfg(test)]
mod tests;
