//! Whether the figures show the generator's limit, and not the server's.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Report, Traffic};
use crate::counters::Counters;
use crate::units::microseconds;
use crate::utilization::Utilization;

const BUSY_SHARE: f64 = 0.9;
/// Delays in a smaller share of the time cannot reach the 99th percentile.
const LATE_SHARE: f64 = 0.01;
/// From here on, short delays add up to a backlog.
const VERY_LATE_SHARE: f64 = 0.1;
const DROPPED_SHARE: f64 = 0.001;
const LINE_SHARE: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Limit {
    Cpu,
    Delays,
    Connections,
    Ports,
    Drops,
    Link,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct GeneratorHealth {
    busy_share: f64,
    late_share: f64,
    longest_delay_microseconds: f64,
    dropped_frames: u64,
    #[serde(default)]
    port_shortages: u64,
    pub(super) limits: Vec<Limit>,
}

impl GeneratorHealth {
    pub(super) fn new(
        utilization: Utilization,
        seconds: f64,
        traffic: Traffic,
        counters: &Counters,
    ) -> Self {
        let share = |time: Duration| (time.as_secs_f64() / seconds.max(1e-9)).min(1.0);
        Self {
            busy_share: share(utilization.busy),
            late_share: share(utilization.late),
            longest_delay_microseconds: utilization.longest_delay.as_secs_f64() * 1e6,
            dropped_frames: traffic.dropped,
            port_shortages: counters.port_shortages,
            limits: Vec::new(),
        }
    }

    /// The worst of several machines.
    pub(super) fn merged<'a>(parts: impl Iterator<Item = &'a Self>) -> Self {
        let mut all = Self::default();
        for part in parts {
            all.busy_share = all.busy_share.max(part.busy_share);
            all.late_share = all.late_share.max(part.late_share);
            all.longest_delay_microseconds =
                (all.longest_delay_microseconds).max(part.longest_delay_microseconds);
            all.dropped_frames += part.dropped_frames;
            all.port_shortages += part.port_shortages;
            all.limits.extend(&part.limits);
        }
        all.limits.sort_unstable();
        all.limits.dedup();
        all
    }
}

impl Report {
    /// The errors that are not the generator's own.
    pub(super) fn server_failures(&self) -> u64 {
        self.error_count()
            .saturating_sub(self.generator.port_shortages)
    }

    pub(super) fn find_limits(&mut self) {
        let health = &self.generator;
        // A server that fails requests at this load has shown that it takes no more.
        let server_copes = self.server_failures() <= self.attempts() / 100;
        // A busy worker that keeps to its schedule has only been working in smaller batches.
        let wanted_more = self.settings.rate.is_none() || self.is_behind();
        let is_saturated = wanted_more && health.busy_share >= BUSY_SHARE;
        let shows_in_p99 = health.late_share >= LATE_SHARE
            && health.longest_delay_microseconds * 2.0 >= self.latency_microseconds.p99;
        let delays = shows_in_p99 || health.late_share >= VERY_LATE_SHARE;
        let connections =
            self.is_behind() && !is_saturated && !delays && self.transport_errors() == 0;
        let frames = self.received.packets_per_second * self.seconds;
        let shares = [&self.sent, &self.received].map(|way| way.share_of_line_rate);
        let found = [
            (Limit::Cpu, is_saturated && server_copes),
            (Limit::Delays, delays),
            (Limit::Connections, connections),
            (Limit::Ports, health.port_shortages > 0),
            (
                Limit::Drops,
                health.dropped_frames as f64 > frames * DROPPED_SHARE,
            ),
            (
                Limit::Link,
                server_copes && shares.iter().any(|it| *it >= Some(LINE_SHARE)),
            ),
        ];
        let found = found.into_iter().filter(|(_, applies)| *applies);
        self.generator.limits = found.map(|(limit, _)| limit).collect();
    }

    /// Whether the generator can have caused a miss of `max_p99`, which is in microseconds.
    pub(super) fn generator_explains(&self, max_p99: Option<f64>) -> bool {
        let health = &self.generator;
        health
            .limits
            .iter()
            .any(|limit| match (limit, max_p99, self.p99_of_scheduled()) {
                // Waiting connections are as likely the server's doing.
                (Limit::Connections, ..) | (Limit::Delays, None, _) => false,
                // A request can be held up twice: before it is sent, and before its reply is read.
                (Limit::Delays, Some(limit), Some(p99)) => {
                    p99 - 2.0 * health.longest_delay_microseconds <= limit
                }
                (Limit::Delays, _, None) => {
                    health.late_share * self.requests_scheduled as f64
                        >= self.requests_unsent as f64
                }
                _ => true,
            })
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
