//! Whether the figures show the generator's limit, and not the server's.

use std::time::Duration;

use serde::Serialize;

use super::Report;
use crate::utilization::Utilization;
use crate::units::microseconds;

const BUSY_SHARE: f64 = 0.9;
/// Delays in a smaller share of the time cannot reach the 99th percentile.
const LATE_SHARE: f64 = 0.01;
/// From here on, short delays add up to a backlog.
const VERY_LATE_SHARE: f64 = 0.1;
const DROPPED_SHARE: f64 = 0.001;
const LINE_SHARE: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Limit {
    Cpu,
    Delays,
    Connections,
    Ports,
    Drops,
    Link,
}

#[derive(Serialize)]
pub(super) struct GeneratorHealth {
    busy_share: f64,
    late_share: f64,
    longest_delay_microseconds: f64,
    dropped_frames: u64,
    pub(super) limits: Vec<Limit>,
}

impl GeneratorHealth {
    pub(super) fn new(utilization: Utilization, seconds: f64, dropped_frames: u64) -> Self {
        let share = |time: Duration| (time.as_secs_f64() / seconds.max(1e-9)).min(1.0);
        Self {
            busy_share: share(utilization.busy),
            late_share: share(utilization.late),
            longest_delay_microseconds: utilization.longest_delay.as_secs_f64() * 1e6,
            dropped_frames,
            limits: Vec::new(),
        }
    }
}

impl Report {
    pub(super) fn find_limits(&mut self) {
        let health = &self.generator;
        // A busy worker that keeps to its schedule has only been working in smaller batches.
        let wanted_more = self.settings.rate.is_none() || self.is_behind();
        let cpu = wanted_more && health.busy_share >= BUSY_SHARE;
        let shows_in_p99 = health.late_share >= LATE_SHARE
            && health.longest_delay_microseconds * 2.0 >= self.latency_microseconds.p99;
        let delays = shows_in_p99 || health.late_share >= VERY_LATE_SHARE;
        let connections = self.is_behind() && !cpu && !delays && self.counters.errors() == 0;
        let frames = self.received.packets_per_second * self.seconds;
        let shares = [&self.sent, &self.received].map(|way| way.share_of_line_rate);
        let found = [
            (Limit::Cpu, cpu),
            (Limit::Delays, delays),
            (Limit::Connections, connections),
            (Limit::Ports, self.counters.port_shortages > 0),
            (
                Limit::Drops,
                health.dropped_frames as f64 > frames * DROPPED_SHARE,
            ),
            (Limit::Link, shares.iter().any(|it| *it >= Some(LINE_SHARE))),
        ];
        let found = found.into_iter().filter(|(_, applies)| *applies);
        self.generator.limits = found.map(|(limit, _)| limit).collect();
    }

    /// Waiting connections alone are as likely the server's doing.
    pub(crate) fn is_limited_by_generator(&self) -> bool {
        self.generator
            .limits
            .iter()
            .any(|it| *it != Limit::Connections)
    }

    pub(crate) fn describe_limits(&self) -> impl Iterator<Item = String> {
        let health = &self.generator;
        health.limits.iter().map(|limit| match limit {
            Limit::Cpu => format!(
                "the generator was busy {:.0}% of the time, so the server may take more: \
                 give it more queues and CPUs",
                health.busy_share * 100.0
            ),
            Limit::Delays => format!(
                "the generator sent up to {} late, which counts as latency: \
                 give it more CPUs, or idle ones",
                microseconds(health.longest_delay_microseconds)
            ),
            Limit::Connections => format!(
                "all {} of the generator's connections were waiting for the server: \
                 raise -c to see whether it takes more",
                self.settings.connections
            ),
            Limit::Ports => "the generator ran out of source ports: add --source addresses".into(),
            Limit::Drops => format!(
                "the generator's receive rings dropped {} frames: give it more queues, or lower -c",
                health.dropped_frames
            ),
            Limit::Link => "the generator's link was full, so the server may take more".into(),
        })
    }
}
