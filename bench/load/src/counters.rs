//! What a worker has counted.

use std::io::{self, ErrorKind};
use std::time::Duration;

use hdrhistogram::Histogram;

const MAX_LATENCY: Duration = Duration::from_secs(3600);
/// A status has three digits.
const STATUSES: usize = 1000;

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
    Tls,
    /// Still in flight when the wait for the last replies ran out.
    Unfinished,
}

impl Failure {
    /// In the order of the variants. These are JSON fields, and so permanent.
    pub const NAMES: [&str; 11] = [
        "connect",
        "refused",
        "connect_timeout",
        "timeout",
        "reset",
        "closed",
        "status",
        "length",
        "malformed",
        "tls",
        "unfinished",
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

/// Over a whole run, `scheduled` is the sum of the good replies, `failed` and `unsent`.
pub struct Counters {
    /// For how long requests were being started, summed over the workers.
    pub time: Duration,
    pub scheduled: u64,
    /// Nanoseconds, for each good reply.
    pub latency: Histogram<u64>,
    pub failed: u64,
    /// Requests that were due by the end but had found no free connection.
    pub unsent: u64,
    /// Good replies that came after the end, and so are left out of the rate.
    pub late: u64,
    /// Requests that were sent again, because the server had announced its close before them.
    pub resent: u64,
    /// Failed requests, and failed connections that carried none.
    pub failures: [u64; Failure::NAMES.len()],
    pub statuses: Vec<u64>,
    pub tcp_handshakes: Histogram<u64>,
    pub tls_handshakes: Histogram<u64>,
    /// Connections that could not be tried for want of a source port.
    pub port_shortages: u64,
    /// The cause of the last failure whose kind says too little.
    pub detail: Option<String>,
}

impl Default for Counters {
    fn default() -> Self {
        let histogram = |digits| {
            Histogram::new_with_max(MAX_LATENCY.as_nanos() as u64, digits)
                .expect("the bounds are valid")
        };
        Self {
            time: Duration::ZERO,
            scheduled: 0,
            latency: histogram(3),
            failed: 0,
            unsent: 0,
            late: 0,
            resent: 0,
            failures: Default::default(),
            statuses: vec![0; STATUSES],
            tcp_handshakes: histogram(2),
            tls_handshakes: histogram(2),
            port_shortages: 0,
            detail: None,
        }
    }
}

impl Counters {
    /// `requests` is zero for a connection that failed while it carried none.
    pub fn fail(&mut self, failure: Failure, requests: u16) {
        self.failures[failure as usize] += u64::from(requests.max(1));
        self.failed += u64::from(requests);
    }

    pub fn errors(&self) -> u64 {
        self.failures.iter().sum()
    }

    pub fn add(&mut self, other: &Self) {
        self.time += other.time;
        self.scheduled += other.scheduled;
        self.latency += &other.latency;
        self.failed += other.failed;
        self.unsent += other.unsent;
        self.late += other.late;
        self.resent += other.resent;
        let sums = self.failures.iter_mut().chain(&mut self.statuses);
        for (sum, count) in sums.zip(other.failures.iter().chain(&other.statuses)) {
            *sum += count;
        }
        self.tcp_handshakes += &other.tcp_handshakes;
        self.tls_handshakes += &other.tls_handshakes;
        self.port_shortages += other.port_shortages;
        self.detail = other.detail.clone().or(self.detail.take());
    }
}

#[inline]
pub fn record(histogram: &mut Histogram<u64>, time: Duration) {
    histogram.saturating_record(time.as_nanos() as u64);
}
