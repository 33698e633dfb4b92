//! Runs of load: the stack with a generator on each worker, and the readings taken from them.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use std::{io, mem, thread};

use shunt::{Builder, Stack, Worker};

use super::counters::{Counters, Outcomes};
use super::generator::Generator;
use super::mix::Mix;
use super::plan::{Bounds, Plan};
use super::report::{Interval, Measurement, Report, Traffic};
use super::utilization::{SPIN, Utilization};

/// The longest wait for the connections to open before requests start without the rest.
pub const OPENING_TIME: Duration = Duration::from_secs(1);
/// Lets a request that was sent last fail as a timeout before it is called unfinished.
const DRAIN_MARGIN: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct Session {
    stack: Stack,
    plan: Plan,
    mix: Arc<Mix>,
    started_at: SystemTime,
    traffic_before: Traffic,
    /// What has been collected from the workers, in all and by the second.
    total: Counters,
    series: Vec<Interval>,
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub scheduled: u64,
    pub requests: u64,
    pub errors: u64,
    pub open: u32,
}

impl Progress {
    fn of(counters: &Counters, open: u32) -> Self {
        Self {
            scheduled: counters.scheduled,
            requests: counters.outcomes.latency.len(),
            errors: counters.outcomes.errors(),
            open,
        }
    }
}

impl Session {
    /// Starts the load, and the measurement with it.
    pub fn start(builder: Builder, plan: Plan) -> io::Result<Self> {
        let mut session = Self::new(builder, plan)?;
        session.open_connections()?;
        session.begin(session.plan.rate, Bounds::default())?;
        Ok(session)
    }

    /// Starts the stack, and sends nothing.
    pub(super) fn new(builder: Builder, plan: Plan) -> io::Result<Self> {
        // Connections that are closing count too.
        let limit = plan.connections.saturating_mul(2).max(1 << 20);
        let single = || Arc::new(Mix::new(vec![(plan.request.clone().into(), 1.0)]));
        let mix = plan.mix.clone().unwrap_or_else(single);
        let (shared_plan, shared_mix) = (plan.clone(), Arc::clone(&mix));
        let stack = (builder.spin(SPIN).max_connections(limit))
            .start(move |worker| Generator::new(&shared_plan, Arc::clone(&shared_mix), worker))?;
        Ok(Self {
            stack,
            plan,
            mix,
            started_at: SystemTime::now(),
            traffic_before: Traffic::default(),
            total: Counters::default(),
            series: Vec::new(),
        })
    }

    /// Opens the connections, so that their handshakes are not taken for the latency of requests.
    pub(super) fn open_connections(&self) -> io::Result<()> {
        self.on_each(Generator::open_connections)?;
        let end = Instant::now() + OPENING_TIME;
        self.wait_for(Generator::is_ready, || Instant::now() >= end)?;
        self.check_fatal_error()
    }

    /// Starts requests at `rate`, within `bounds` or until the run is finished.
    pub(super) fn begin(&mut self, rate: Option<f64>, bounds: Bounds) -> io::Result<()> {
        (self.plan.rate, self.traffic_before) = (rate, self.traffic()?);
        self.started_at = SystemTime::now();
        self.on_each(move |generator, worker| generator.begin(worker.now(), rate, bounds))?;
        Ok(())
    }

    /// Forgets what has happened so far.
    pub fn begin_measuring(&mut self) -> io::Result<()> {
        self.restart(Bounds::default())
    }

    pub(super) fn restart(&mut self, bounds: Bounds) -> io::Result<()> {
        (self.total, self.series) = Default::default();
        (self.traffic_before, self.started_at) = (self.traffic()?, SystemTime::now());
        let rate = self.plan.rate;
        let fresh = || (Counters::default(), self.mix.group_outcomes());
        self.swap_on_each(fresh, move |generator, now, (counters, groups)| {
            let counters = generator.swap_counters(now, counters);
            generator.begin(now, rate, bounds);
            (counters, mem::replace(&mut generator.groups, groups))
        })?;
        Ok(())
    }

    /// Fails if no connection has opened, for a reason that trying again will not remove.
    pub(super) fn check_fatal_error(&self) -> io::Result<()> {
        let errors = self.on_each(|generator, _| generator.fatal_error.take())?;
        errors.into_iter().flatten().next().map_or(Ok(()), Err)
    }

    /// Ends a run of a given number of requests at the time of its last reply, if that has come.
    pub(super) fn end_if_complete(&self) -> io::Result<bool> {
        let each = self.on_each(|generator, _| generator.completed)?;
        let last = each.iter().flatten().max().copied();
        let Some(end) = last.filter(|end| !each.contains(&None) && *end <= Instant::now()) else {
            return Ok(false);
        };
        self.on_each(move |generator, _| generator.end_at(end))?;
        Ok(true)
    }

    pub fn progress(&self) -> io::Result<Progress> {
        let each = self.on_each(|it, _| Progress::of(&it.counters, it.open))?;
        let collected = Progress::of(&self.total, 0);
        Ok(each.into_iter().fold(collected, |sum, one| Progress {
            scheduled: sum.scheduled + one.scheduled,
            requests: sum.requests + one.requests,
            errors: sum.errors + one.errors,
            open: sum.open + one.open,
        }))
    }

    /// Adds what has happened since the last call to the series.
    pub(super) fn end_interval(&mut self) -> io::Result<()> {
        let each = self.swap_on_each(Counters::default, Generator::swap_counters)?;
        let mut sum = Counters::default();
        each.iter().for_each(|counters| sum.add(counters));
        self.total.add(&sum);
        let interval = Interval::new(&sum, self.total.time, self.workers());
        self.series.push(interval);
        Ok(())
    }

    /// Ends the load, waits for the requests in flight, and says what has happened since the
    /// measurement began.
    pub fn finish(&mut self) -> io::Result<Report> {
        self.finish_within(|| Duration::MAX)
    }

    /// `timeout` is asked again and again, and can cut the wait short.
    pub(super) fn finish_within(&mut self, timeout: impl Fn() -> Duration) -> io::Result<Report> {
        self.on_each(Generator::stop)?;
        let traffic = self.traffic()?.since(self.traffic_before);
        let (stopped, longest) = (Instant::now(), self.drain_time());
        let has_run_out = || stopped.elapsed() >= longest.min(timeout());
        self.wait_for(|generator| generator.in_flight == 0, has_run_out)?;
        self.on_each(Generator::fail_in_flight)?;
        self.end_interval()?;
        let each = self.on_each(|generator, _| generator.utilization())?;
        let measurement = Measurement {
            workers: self.workers(),
            started_at: self.started_at,
            groups: self
                .mix
                .groups
                .iter()
                .cloned()
                .zip(self.collect_groups()?)
                .collect(),
            counters: mem::take(&mut self.total),
            series: mem::take(&mut self.series),
            utilization: each
                .into_iter()
                .fold(Utilization::default(), Utilization::max),
            traffic,
        };
        Ok(Report::new(&self.plan, measurement))
    }

    /// The longest wait for the requests that are in flight at the end.
    pub(super) fn drain_time(&self) -> Duration {
        self.plan.timeout + DRAIN_MARGIN
    }

    fn collect_groups(&self) -> io::Result<Vec<Outcomes>> {
        let fresh = || self.mix.group_outcomes();
        let each = self.swap_on_each(fresh, |it, _, fresh| mem::replace(&mut it.groups, fresh))?;
        let mut sums = fresh();
        for groups in &each {
            sums.iter_mut()
                .zip(groups)
                .for_each(|(sum, one)| sum.add(one));
        }
        Ok(sums)
    }

    fn wait_for(&self, done: fn(&Generator) -> bool, enough: impl Fn() -> bool) -> io::Result<()> {
        while self.on_each(move |it, _| done(it))?.contains(&false) && !enough() {
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// The workers only swap counters. Making and adding them would show in the latency.
    fn swap_on_each<T: Send + 'static>(
        &self,
        fresh: impl Fn() -> T,
        swap: impl Fn(&mut Generator, Instant, T) -> T + Copy + Send + 'static,
    ) -> io::Result<Vec<T>> {
        let fresh: Vec<_> = (0..self.workers()).map(|_| fresh()).collect();
        let swap = |(index, fresh)| {
            let call = move |generator: &mut Generator, worker: &mut Worker<'_, _>| {
                swap(generator, worker.now(), fresh)
            };
            self.stack.call(index, call)
        };
        fresh.into_iter().enumerate().map(swap).collect()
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
