//! A worker's figures, gathered when someone asks for them.

use std::time::Duration;

use shunt_xsk::ReceiveCounters;

use super::{Api, Datapath};
use crate::Metrics;

#[derive(Default)]
pub(super) struct WorkerCounters {
    pub(super) handoffs_received: u64,
    pub(super) source_ports_exhausted: u64,
    pub(super) sleeps: u64,
    pub(super) asleep: Duration,
}

impl Datapath {
    pub(crate) fn metrics(&mut self, application: &dyn Api) -> Metrics {
        let mut metrics = Metrics::default();
        self.ring_metrics(&mut metrics);

        let counters = &self.counters;
        for (name, value) in [
            ("handoffs_sent", self.handoffs.posted),
            ("handoffs_received", counters.handoffs_received),
            ("handoffs_dropped", self.handoffs.dropped),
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
        application.metrics(&mut metrics);
        metrics
    }

    fn ring_metrics(&mut self, metrics: &mut Metrics) {
        let queues: Vec<_> = self
            .receivers
            .iter()
            .flat_map(|queue| queue.counters())
            .collect();
        let rx = |field: fn(&ReceiveCounters) -> u64| queues.iter().map(field).sum();
        let tx = self.edge.transmitter.counters();
        for (name, value) in [
            ("rx_frames", rx(|queue| queue.frames)),
            ("rx_bytes", rx(|queue| queue.bytes)),
            ("rx_batches", rx(|queue| queue.batches)),
            ("rx_dropped", rx(|queue| queue.dropped)),
            ("rx_ring_full", rx(|queue| queue.ring_full)),
            ("rx_fill_ring_empty", rx(|queue| queue.fill_ring_empty)),
            ("tx_frames", tx.frames),
            ("tx_bytes", tx.bytes),
            ("tx_kicks", tx.kicks),
            ("tx_dropped", tx.dropped),
            ("tx_starved", tx.starved),
        ] {
            metrics.counter("ring", name, value);
        }
        metrics.gauge("ring", "rx_frames_held", rx(|queue| queue.frames_held));
        metrics.gauge("ring", "tx_frames_in_flight", tx.frames_in_flight);
        metrics.gauge("ring", "tx_frames_free", tx.frames_free);
    }
}
