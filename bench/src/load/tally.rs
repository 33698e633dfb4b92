//! What a worker has counted.

use std::io::{self, ErrorKind};
use std::time::Duration;

use hdrhistogram::Histogram;

const LONGEST_LATENCY: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No route, neighbour or source port.
    Connect,
    Refused,
    ConnectTimeout,
    Timeout,
    Reset,
    /// An orderly close in place of a reply.
    Closed,
    /// Neither 2xx nor 3xx.
    Status,
    /// A body shorter or longer than its head said.
    Length,
    Malformed,
}

impl Failure {
    /// In the order of the variants. These are JSON fields, and so permanent.
    pub const NAMES: [&str; 9] = [
        "connect",
        "refused",
        "connect_timeout",
        "timeout",
        "reset",
        "closed",
        "status",
        "length",
        "malformed",
    ];

    pub fn of_transport(error: &io::Error, was_open: bool) -> Self {
        match (error.kind(), was_open) {
            (ErrorKind::TimedOut, true) => Self::Timeout,
            (ErrorKind::TimedOut, false) => Self::ConnectTimeout,
            (ErrorKind::ConnectionRefused, _) => Self::Refused,
            (_, true) => Self::Reset,
            (_, false) => Self::Connect,
        }
    }
}

pub struct Tally {
    /// Nanoseconds, for each good reply.
    pub latency: Histogram<u64>,
    pub connections: u64,
    pub failures: [u64; Failure::NAMES.len()],
    /// Requests that were due by the end but had found no free connection.
    pub unsent: u64,
    /// Why the last connection that could not even be tried could not.
    pub dial_error: Option<io::Error>,
}

impl Default for Tally {
    fn default() -> Self {
        let latency = Histogram::new_with_max(LONGEST_LATENCY.as_nanos() as u64, 3);
        Self {
            latency: latency.expect("the bounds are valid"),
            connections: 0,
            failures: Default::default(),
            unsent: 0,
            dial_error: None,
        }
    }
}

impl Tally {
    #[inline]
    pub fn succeed(&mut self, latency: Duration) {
        self.latency.saturating_record(latency.as_nanos() as u64);
    }

    pub fn fail(&mut self, failure: Failure) {
        self.failures[failure as usize] += 1;
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.latency += other.latency;
        self.connections += other.connections;
        self.unsent += other.unsent;
        for (sum, count) in self.failures.iter_mut().zip(other.failures) {
            *sum += count;
        }
        self.dial_error = self.dial_error.or(other.dial_error);
        self
    }
}
