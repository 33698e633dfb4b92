//! A worker's figures, gathered when someone asks for them.

use std::time::Duration;

use super::{Api, Datapath, ForwardCounters};
use crate::Metrics;

#[derive(Default)]
pub(super) struct WorkerCounters {
    pub(super) handoffs_received: u64,
    pub(super) source_ports_exhausted: u64,
    pub(super) forwarded: ForwardCounters,
    pub(super) sleeps: u64,
    pub(super) asleep: Duration,
}

impl Datapath {
    pub(crate) fn metrics(&mut self, application: &dyn Api) -> Metrics {
        let mut metrics = self.own_metrics();
        application.metrics(&mut metrics);
        metrics
    }

    /// Without the application's.
    pub(crate) fn own_metrics(&mut self) -> Metrics {
        let mut metrics = Metrics::default();
        self.io.add_metrics(&mut metrics);

        let counters = &self.counters;
        for (name, value) in [
            ("handoffs_sent", self.handoffs.posted),
            ("handoffs_received", counters.handoffs_received),
            ("handoffs_dropped", self.handoffs.dropped),
            ("passed_to_draining", counters.forwarded.passed),
            ("draining_dropped", counters.forwarded.dropped),
            ("source_ports_exhausted", counters.source_ports_exhausted),
            ("sleeps", counters.sleeps),
            ("asleep_microseconds", counters.asleep.as_micros() as u64),
        ] {
            metrics.counter("worker", name, value);
        }

        let usage = self.engine.usage();
        for (name, value) in [
            ("connections", usage.connections),
            ("half_open", usage.half_open),
            ("time_wait", usage.time_wait),
            ("buffer_bytes", usage.buffer_bytes),
            ("timers", usage.timers),
        ] {
            metrics.gauge("tcp", name, value as u64);
        }
        for (name, value) in self.engine.counters().iter() {
            metrics.counter("tcp", name, value);
        }
        metrics
    }
}
