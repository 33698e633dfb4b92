//! What a worker has counted.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::time::Duration;

use hdrhistogram::Histogram;

pub const MAX_LATENCY: Duration = Duration::from_secs(3600);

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
    /// Not one of the expected statuses.
    Status,
    /// A body shorter or longer than its head said.
    Length,
    Malformed,
    Tls,
    /// Still in flight when the wait for the last replies ran out.
    Unfinished,
    /// Without the expected text, or not the echo of the request.
    Body,
    /// The server reset the request's HTTP/2 stream, or kept refusing it.
    StreamReset,
}

impl Failure {
    /// In the order of the variants. These are JSON fields, and so permanent.
    pub const NAMES: [&str; 13] = [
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
        "body",
        "stream_reset",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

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

/// Replies by status. A server uses few statuses, so a list is faster than a table.
pub struct StatusCounts(pub Vec<(u16, u64)>);

impl StatusCounts {
    fn new() -> Self {
        Self(Vec::with_capacity(8))
    }

    #[inline]
    fn add(&mut self, status: u16, count: u64) {
        match self.0.iter_mut().find(|it| it.0 == status) {
            Some((_, sum)) => *sum += count,
            None => self.0.push((status, count)),
        }
    }
}

/// How requests have ended: all of them, or those of one entry of a mix.
pub struct Outcomes {
    /// Nanoseconds, for each good reply.
    pub latency: Histogram<u64>,
    pub failed: u64,
    /// Failed requests, and failed connections that carried none.
    pub failures: [u64; Failure::NAMES.len()],
    pub statuses: StatusCounts,
    pub unexpected_statuses: StatusCounts,
}

impl Outcomes {
    pub fn new(significant_digits: u8) -> Self {
        Self {
            latency: histogram(significant_digits),
            failed: 0,
            failures: Default::default(),
            statuses: StatusCounts::new(),
            unexpected_statuses: StatusCounts::new(),
        }
    }

    #[inline]
    pub fn reply(&mut self, status: Option<u16>, checked: Result<(), Failure>, latency: Duration) {
        if let Some(status) = status {
            self.statuses.add(status, 1);
            if checked == Err(Failure::Status) {
                self.unexpected_statuses.add(status, 1);
            }
        }
        match checked {
            Ok(()) => record(&mut self.latency, latency),
            Err(why) => self.fail(why, 1),
        }
    }

    /// `requests` is zero for a connection that failed while it carried none.
    pub fn fail(&mut self, failure: Failure, requests: u16) {
        self.failures[failure as usize] += u64::from(requests.max(1));
        self.failed += u64::from(requests);
    }

    pub fn errors(&self) -> u64 {
        self.failures.iter().sum()
    }

    pub fn add(&mut self, other: &Self) {
        self.latency += &other.latency;
        self.failed += other.failed;
        for (sum, count) in self.failures.iter_mut().zip(other.failures) {
            *sum += count;
        }
        for &(status, count) in &other.statuses.0 {
            self.statuses.add(status, count);
        }
        for &(status, count) in &other.unexpected_statuses.0 {
            self.unexpected_statuses.add(status, count);
        }
    }
}

/// Over a whole run, `scheduled` is the sum of the good replies, the failed requests and `unsent`.
pub struct Counters {
    /// For how long requests were being started, summed over the workers.
    pub time: Duration,
    pub scheduled: u64,
    pub outcomes: Outcomes,
    /// Requests that were due by the end but had found no free connection.
    pub unsent: u64,
    /// Good replies that came after the end, and so are left out of the rate.
    pub late: u64,
    /// Requests that were sent again, because the server had not acted on them.
    pub resent: u64,
    pub tcp_handshakes: Histogram<u64>,
    pub tls_handshakes: Histogram<u64>,
    pub tls_resumed: u64,
    /// Connections that could not be tried for want of a source port.
    pub port_shortages: u64,
    /// How many streams an HTTP/2 server allows, if that is fewer than were asked for.
    pub server_max_streams: Option<u32>,
    /// The cause of the last failure whose kind says too little.
    pub detail: Option<Cow<'static, str>>,
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            time: Duration::ZERO,
            scheduled: 0,
            outcomes: Outcomes::new(3),
            unsent: 0,
            late: 0,
            resent: 0,
            tcp_handshakes: histogram(2),
            tls_handshakes: histogram(2),
            tls_resumed: 0,
            port_shortages: 0,
            server_max_streams: None,
            detail: None,
        }
    }
}

impl Counters {
    pub fn add(&mut self, other: &Self) {
        self.time += other.time;
        self.scheduled += other.scheduled;
        self.outcomes.add(&other.outcomes);
        self.unsent += other.unsent;
        self.late += other.late;
        self.resent += other.resent;
        self.tcp_handshakes += &other.tcp_handshakes;
        self.tls_handshakes += &other.tls_handshakes;
        self.tls_resumed += other.tls_resumed;
        self.port_shortages += other.port_shortages;
        self.server_max_streams = other.server_max_streams.or(self.server_max_streams);
        self.detail = other.detail.clone().or(self.detail.take());
    }
}

/// For nanoseconds.
pub fn histogram(significant_digits: u8) -> Histogram<u64> {
    Histogram::new_with_max(MAX_LATENCY.as_nanos() as u64, significant_digits)
        .expect("the bounds are valid")
}

#[inline]
pub fn record(histogram: &mut Histogram<u64>, time: Duration) {
    histogram.saturating_record(time.as_nanos() as u64);
}
