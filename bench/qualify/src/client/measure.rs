//! How fast a mode is. Every byte is verified here too, and one failed connection fails the mode.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::generator::{Generator, Load, Totals};
use super::remote::{Failure, Remote};
use crate::busy::busiest_share;
use crate::exchange::Exchange;
use crate::report::{Measurement, Workload};

const CHECK: &str = "load";
const BULK_BYTES: u32 = 256 << 10;

pub struct Trial<'a> {
    pub generator: &'a Generator,
    pub server: SocketAddr,
    pub server_workers: usize,
    pub line_rate: Option<f64>,
    pub duration: Duration,
    pub timeout: Duration,
}

/// Both sides' counters at one moment.
struct Reading {
    at: Instant,
    client: Totals,
    wire_bytes: [u64; 2],
    server_busy: Vec<Duration>,
}

impl Trial<'_> {
    fn load(&self, workload: Workload) -> Load {
        let (exchange, per_worker, most) = match workload {
            Workload::Requests => (Exchange::SMALL, 128, 4096),
            Workload::Connections => (
                Exchange {
                    close: true,
                    ..Exchange::SMALL
                },
                32,
                1024,
            ),
            Workload::Download => (Exchange::new(0, BULK_BYTES), 8, 64),
            Workload::Upload => (Exchange::new(BULK_BYTES, 1), 8, 64),
            Workload::Latency => (Exchange::SMALL, 1, 1),
        };
        Load {
            server: self.server,
            exchange,
            connections: (self.server_workers * per_worker).clamp(1, most),
        }
    }

    pub fn run(&self, workload: Workload, remote: &mut Remote<'_>) -> Result<Measurement, Failure> {
        self.generator.begin(self.load(workload))?;
        let measured = self.measure(workload, remote);
        self.generator.abort()?;
        measured.map_err(|failure| match failure {
            Failure::Check(name, cause) => {
                Failure::Check(name, format!("{} failed ({cause})", workload.title()))
            }
            other => other,
        })
    }

    fn measure(&self, workload: Workload, remote: &mut Remote<'_>) -> Result<Measurement, Failure> {
        let connections = self.load(workload).connections;
        self.keep_running(remote, self.duration / 5, connections)?;
        self.generator.take_latency()?;
        let before = self.read(remote)?;
        self.keep_running(remote, self.duration, connections)?;
        let after = self.read(remote)?;
        let latency = self.generator.take_latency()?;
        self.generator.wind_down()?;
        self.watch(remote, |totals| totals.open == 0)?;

        let elapsed = after.at - before.at;
        let rate =
            |before: u64, after: u64| after.saturating_sub(before) as f64 / elapsed.as_secs_f64();
        let micros = |quantile| latency.value_at_quantile(quantile) as f64 / 1e3;
        let [sent, received] =
            [0, 1].map(|way| 8.0 * rate(before.wire_bytes[way], after.wire_bytes[way]));
        let is_latency = workload == Workload::Latency;
        let (first, last) = (&before.client, &after.client);
        Ok(Measurement {
            workload,
            connections,
            value: match workload {
                Workload::Requests | Workload::Connections => rate(first.exchanges, last.exchanges),
                Workload::Download | Workload::Upload => {
                    8.0 * rate(first.body_bytes, last.body_bytes)
                }
                Workload::Latency => micros(0.5),
            },
            unit: workload.unit().into(),
            p99_microseconds: micros(0.99),
            share_of_line_rate: self
                .line_rate
                .filter(|_| !is_latency)
                .map(|line| sent.max(received) / line),
            times_kernel: None,
            server_busy_share: busiest_share(&before.server_busy, &after.server_busy, elapsed),
            client_busy_share: busiest_share(
                &first.busy_time_of_each_worker,
                &last.busy_time_of_each_worker,
                elapsed,
            ),
        })
    }

    fn read(&self, remote: &mut Remote<'_>) -> Result<Reading, Failure> {
        let server_busy = remote.counters()?.busy_time_of_each_worker;
        Ok(Reading {
            server_busy,
            wire_bytes: self.generator.wire_bytes()?,
            client: self.generator.totals()?,
            at: Instant::now(),
        })
    }

    /// On a slow link this takes longer than `time`, so that no figure rests on too few exchanges.
    fn keep_running(
        &self,
        remote: &mut Remote<'_>,
        time: Duration,
        exchanges: usize,
    ) -> Result<(), Failure> {
        let (end, enough) = (
            Instant::now() + time,
            self.generator.totals()?.exchanges + exchanges as u64,
        );
        self.watch(remote, |totals| {
            Instant::now() >= end && totals.exchanges >= enough
        })
    }

    /// Waits for `is_over`, unless the load fails or stalls.
    fn watch(
        &self,
        remote: &mut Remote<'_>,
        is_over: impl Fn(&Totals) -> bool,
    ) -> Result<(), Failure> {
        let (mut progress, mut progressed_at) = ((0, 0), Instant::now());
        remote.wait_until(|| {
            let totals = self.generator.totals()?;
            if progress != (totals.body_bytes, totals.open) {
                (progress, progressed_at) = ((totals.body_bytes, totals.open), Instant::now());
            }
            let (open, timeout) = (totals.open, self.timeout);
            let stall = (progressed_at.elapsed() >= timeout)
                .then(|| format!("{open} connections made no progress for {timeout:?}"));
            match totals.error.clone().or(stall) {
                Some(cause) => Err(Failure::Check(CHECK, cause)),
                None => Ok(is_over(&totals)),
            }
        })
    }
}
