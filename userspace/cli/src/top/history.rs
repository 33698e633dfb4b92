//! Rates, from one reading of the counters to the next.

use std::collections::VecDeque;

use shunt_ipc::inspect::{ClientUsage, Figures, RoundTrips, Snapshot};

/// Wider than any terminal.
const READINGS_KEPT: usize = 1024;

pub struct History {
    earlier: Snapshot,
    pub latest: Snapshot,
    /// The rate of work, newest first.
    pub work: VecDeque<u64>,
    pub round_trips: Option<RoundTrips>,
    /// The heaviest first.
    pub clients: Vec<ClientUsage>,
    /// Why the last reading failed.
    pub problem: Option<String>,
}

/// The figures of a worker, or of the server, at both ends of an interval.
#[derive(Clone, Copy)]
pub struct Interval<'a> {
    earlier: &'a Figures,
    latest: &'a Figures,
    seconds: f64,
}

impl History {
    pub fn new(first: Snapshot) -> Self {
        Self {
            earlier: first.clone(),
            latest: first,
            work: VecDeque::new(),
            round_trips: None,
            clients: Vec::new(),
            problem: None,
        }
    }

    pub fn record(&mut self, snapshot: Snapshot) {
        // The counters of a server that was restarted begin again.
        if self.problem.is_some() || snapshot.uptime_seconds < self.latest.uptime_seconds {
            self.latest = snapshot.clone();
        }
        self.earlier = std::mem::replace(&mut self.latest, snapshot);
        self.work.push_front(self.total().work() as u64);
        self.work.truncate(READINGS_KEPT);
    }

    fn interval<'a>(&self, earlier: &'a Figures, latest: &'a Figures) -> Interval<'a> {
        let seconds = self.latest.uptime_seconds - self.earlier.uptime_seconds;
        Interval {
            earlier,
            latest,
            seconds,
        }
    }

    pub fn total(&self) -> Interval<'_> {
        self.interval(&self.earlier.total, &self.latest.total)
    }

    /// Each worker's CPU and figures.
    pub fn workers(&self) -> impl Iterator<Item = (usize, Interval<'_>)> {
        let pairs = self.earlier.workers.iter().zip(&self.latest.workers);
        pairs.map(|(earlier, latest)| {
            (
                latest.cpu,
                self.interval(&earlier.counters, &latest.counters),
            )
        })
    }
}

impl Interval<'_> {
    pub fn value(&self, group: &str, name: &str) -> f64 {
        self.latest.get(group, name).unwrap_or(0) as f64
    }

    /// The growth of a counter in a second.
    pub fn rate(&self, group: &str, name: &str) -> f64 {
        let growth = self.value(group, name) - self.earlier.get(group, name).unwrap_or(0) as f64;
        if self.seconds > 0.0 {
            growth.max(0.0) / self.seconds
        } else {
            0.0
        }
    }

    /// Whether the service counts requests, as `shunt serve` does. If not, its work is segments.
    pub fn counts_requests(&self) -> bool {
        self.latest.get("http", "requests").is_some()
    }

    /// Requests, or else received segments, a second.
    pub fn work(&self) -> f64 {
        if self.counts_requests() {
            self.rate("http", "requests")
        } else {
            self.rate("tcp", "segments_in")
        }
    }

    /// The share of the time that a worker was not asleep. Spinning counts as awake.
    pub fn load(&self) -> f64 {
        let awake = 1.0 - self.rate("worker", "asleep_microseconds") / 1e6;
        if self.seconds > 0.0 {
            awake.clamp(0.0, 1.0)
        } else {
            0.0
        }
    }
}
