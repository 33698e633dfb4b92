//! Runs of load: the stack with a generator on each worker, and the readings taken from them.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt::{Builder, Stack, Worker};

use super::utilization::{Utilization, SPIN};
use super::generator::Generator;
use super::mix::Mix;
use super::plan::Plan;
use super::report::{Measurement, Report, Interval, Traffic};
use super::counters::Counters;

/// The longest wait for the connections to open before requests start without the rest.
const OPENING: Duration = Duration::from_secs(1);
/// Lets a request that was sent last fail as a timeout before it is called unfinished.
const SETTLING_MARGIN: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct Session {
    stack: Stack,
    plan: Plan,
    traffic_before: Traffic,
    /// What has been collected from the workers, in all and by the second.
    total: Counters,
    series: Vec<Interval>,
}

#[derive(Default)]
pub struct Progress {
    pub requests: u64,
    pub errors: u64,
    pub open: u32,
}

impl Session {
    /// Starts the load, and the measurement with it.
    pub fn start(builder: Builder, plan: Plan) -> io::Result<Self> {
        let mut session = Self::open(builder, plan)?;
        session.begin(session.plan.rate, None)?;
        Ok(session)
    }

    /// Opens the connections, so that their handshakes are not taken for the latency of requests.
    pub(super) fn open(builder: Builder, plan: Plan) -> io::Result<Self> {
        // Connections that are closing count too.
        let limit = plan.connections.saturating_mul(2).max(1 << 20);
        let single = || Arc::new(Mix::new(vec![(plan.request.clone().into(), 1.0)]));
        let (shared_plan, mix) = (plan.clone(), plan.mix.clone().unwrap_or_else(single));
        let stack = (builder.spin(SPIN).max_connections(limit))
            .start(move |worker| Generator::new(&shared_plan, Arc::clone(&mix), worker))?;
        let session = Self {
            stack,
            plan,
            traffic_before: Traffic::default(),
            total: Counters::default(),
            series: Vec::new(),
        };
        let end = Instant::now() + OPENING;
        session.wait_for(Generator::is_ready, || Instant::now() >= end)?;
        session.require_hope()?;
        Ok(session)
    }

    /// Starts requests at `rate`, for `length` or until the run is finished.
    pub(super) fn begin(&mut self, rate: Option<f64>, length: Option<Duration>) -> io::Result<()> {
        self.plan.rate = rate;
        self.traffic_before = self.traffic()?;
        self.on_each(move |generator, worker| generator.begin(worker.now(), rate, length))?;
        Ok(())
    }

    /// Forgets what has happened so far.
    pub fn begin_measuring(&mut self) -> io::Result<()> {
        self.begin_afresh(None)
    }

    pub(super) fn begin_afresh(&mut self, length: Option<Duration>) -> io::Result<()> {
        (self.total, self.series) = Default::default();
        self.traffic_before = self.traffic()?;
        let rate = self.plan.rate;
        self.collect(move |generator, now, fresh| {
            let forgotten = generator.swap_counters(now, fresh);
            generator.begin(now, rate, length);
            forgotten
        })?;
        Ok(())
    }

    /// Fails if no connection has opened, for a reason that trying again will not remove.
    pub(super) fn require_hope(&self) -> io::Result<()> {
        let errors = self.on_each(|generator, _| generator.hopeless.take())?;
        errors.into_iter().flatten().next().map_or(Ok(()), Err)
    }

    pub fn progress(&self) -> io::Result<Progress> {
        let each = self.on_each(|generator, _| Progress {
            requests: generator.counters.latency.len(),
            errors: generator.counters.errors(),
            open: generator.open,
        })?;
        let collected = Progress {
            requests: self.total.latency.len(),
            errors: self.total.errors(),
            ..Progress::default()
        };
        Ok(each.into_iter().fold(collected, |sum, one| Progress {
            requests: sum.requests + one.requests,
            errors: sum.errors + one.errors,
            open: sum.open + one.open,
        }))
    }

    /// Adds what has happened since the last call to the series.
    pub(super) fn end_second(&mut self) -> io::Result<()> {
        let counters = self.collect(Generator::swap_counters)?;
        self.total.add(&counters);
        let second = Interval::new(&counters, self.total.time, self.workers());
        self.series.push(second);
        Ok(())
    }

    /// Ends the load, waits for the requests in flight, and says what has happened since the
    /// measurement began.
    pub fn finish(&mut self) -> io::Result<Report> {
        self.finish_within(|| Duration::MAX)
    }

    /// `patience` is asked again and again, and can cut the wait short.
    pub(super) fn finish_within(&mut self, patience: impl Fn() -> Duration) -> io::Result<Report> {
        self.on_each(Generator::stop)?;
        let traffic = self.traffic()?.since(self.traffic_before);
        let (stopped, most) = (Instant::now(), self.plan.timeout + SETTLING_MARGIN);
        let has_run_out = || stopped.elapsed() >= most.min(patience());
        self.wait_for(|generator| generator.in_flight == 0, has_run_out)?;
        self.on_each(Generator::abandon)?;
        self.end_second()?;
        let utilizations = self.on_each(|generator, _| generator.utilization())?;
        let measurement = Measurement {
            workers: self.workers(),
            counters: std::mem::take(&mut self.total),
            series: std::mem::take(&mut self.series),
            utilization: utilizations.into_iter().fold(Utilization::default(), Utilization::max),
            traffic,
        };
        Ok(Report::new(&self.plan, measurement))
    }

    fn wait_for(&self, done: fn(&Generator) -> bool, enough: impl Fn() -> bool) -> io::Result<()> {
        while self.on_each(move |it, _| done(it))?.contains(&false) && !enough() {
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// The workers only swap counters. Making and adding them would show in the latency.
    fn collect(
        &self,
        exchange: impl Fn(&mut Generator, Instant, Counters) -> Counters + Copy + Send + 'static,
    ) -> io::Result<Counters> {
        let fresh: Vec<_> = (0..self.workers()).map(|_| Counters::default()).collect();
        let swap = |(index, fresh)| {
            let call = move |generator: &mut Generator, worker: &mut Worker<'_, _>| {
                exchange(generator, worker.now(), fresh)
            };
            self.stack.call(index, call)
        };
        let each: io::Result<Vec<_>> = fresh.into_iter().enumerate().map(swap).collect();
        let mut sum = Counters::default();
        each?.iter().for_each(|counters| sum.add(counters));
        Ok(sum)
    }

    fn traffic(&self) -> io::Result<Traffic> {
        let statistics = self.stack.statistics()?;
        let total = |name| statistics.total("ring", name).unwrap_or(0);
        Ok(Traffic {
            packets: [total("tx_frames"), total("rx_frames")],
            bytes: [total("tx_bytes"), total("rx_bytes")],
            dropped: total("rx_dropped") + total("rx_ring_full"),
        })
    }

    fn workers(&self) -> usize {
        self.stack.cpus().len()
    }

    fn on_each<R: Send + 'static>(
        &self,
        call: impl Fn(&mut Generator, &mut Worker<'_, Generator>) -> R + Copy + Send + 'static,
    ) -> io::Result<Vec<R>> {
        let workers = 0..self.workers();
        workers.map(|index| self.stack.call(index, call)).collect()
    }
}
