//! A run of load: the stack with a generator on each worker, and the readings taken from them.

use std::io;
use std::time::{Duration, Instant};

use shunt::{Builder, Stack, Worker};

use super::Plan;
use super::generator::Generator;
use super::report::{Report, Traffic};
use super::tally::Tally;

/// Long enough that waking up is not measured as the server's latency.
const SPIN: Duration = Duration::from_millis(20);

pub struct Session {
    stack: Stack,
    plan: Plan,
    began: Instant,
    traffic_before: [Traffic; 2],
}

#[derive(Default)]
pub struct Progress {
    pub requests: u64,
    pub errors: u64,
    pub open: u32,
}

impl Session {
    /// Starts the load, and the measurement with it. The load ends when the session is dropped.
    pub fn start(builder: Builder, plan: Plan) -> io::Result<Self> {
        // Connections that are closing count too.
        let limit = plan.connections.saturating_mul(2).max(1 << 20);
        let shared_plan = plan.clone();
        let stack = (builder.spin(SPIN).max_connections(limit))
            .start(move |worker| Generator::new(&shared_plan, worker))?;
        let mut session = Self {
            stack,
            plan,
            began: Instant::now(),
            traffic_before: Default::default(),
        };
        // With no route, say, the first dial has failed by the time a worker has answered twice.
        session.progress()?;
        let errors = session.on_each(|generator, _| {
            let is_hopeless =
                |error: &mut io::Error| error.kind() == io::ErrorKind::NetworkUnreachable;
            generator.tally.dial_error.take_if(is_hopeless)
        })?;
        if let Some(error) = errors.into_iter().flatten().next() {
            return Err(error);
        }
        let first_dial = session.on_each(|generator, _| generator.first_dial)?[0];
        session.began = first_dial.unwrap_or(session.began);
        Ok(session)
    }

    /// Forgets what has happened so far.
    pub fn begin_measuring(&mut self) -> io::Result<()> {
        (_, self.began) = self.take_tally()?;
        self.traffic_before = self.traffic()?;
        Ok(())
    }

    pub fn progress(&self) -> io::Result<Progress> {
        let each = self.on_each(|generator, _| Progress {
            requests: generator.tally.latency.len(),
            errors: generator.tally.failures.iter().sum(),
            open: generator.open,
        })?;
        let add = |sum: Progress, one: Progress| Progress {
            requests: sum.requests + one.requests,
            errors: sum.errors + one.errors,
            open: sum.open + one.open,
        };
        Ok(each.into_iter().fold(Progress::default(), add))
    }

    /// What has happened since the measurement began.
    pub fn finish(&self) -> io::Result<Report> {
        let (tally, ended) = self.take_tally()?;
        let after = self.traffic()?;
        let traffic = [0, 1].map(|way| after[way].since(self.traffic_before[way]));
        let workers = self.stack.cpus().len();
        let time = ended - self.began;
        Ok(Report::new(&self.plan, workers, time, tally, traffic))
    }

    fn take_tally(&self) -> io::Result<(Tally, Instant)> {
        let each =
            self.on_each(|generator, worker| (generator.take_tally(worker.now()), worker.now()))?;
        let merged = (each.into_iter()).reduce(|(sum, at), (one, _)| (sum.merge(one), at));
        Ok(merged.expect("a stack has a worker"))
    }

    /// Sent, then received.
    fn traffic(&self) -> io::Result<[Traffic; 2]> {
        let statistics = self.stack.statistics()?;
        let total = |name| statistics.total("ring", name).unwrap_or(0);
        let names = [("tx_frames", "tx_bytes"), ("rx_frames", "rx_bytes")];
        Ok(names.map(|(packets, bytes)| Traffic {
            packets: total(packets),
            bytes: total(bytes),
        }))
    }

    fn on_each<R: Send + 'static>(
        &self,
        read: fn(&mut Generator, &mut Worker<'_, Generator>) -> R,
    ) -> io::Result<Vec<R>> {
        let workers = 0..self.stack.cpus().len();
        workers.map(|index| self.stack.call(index, read)).collect()
    }
}
