//! Whether a mode works. Each check returns its row of the report, or fails the mode.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, panic, thread};

use super::probe::Probe;
use super::remote::{Failure, Remote};
use crate::control::{Reply, Request};
use crate::exchange::Exchange;
use crate::report::{Check, Status};

pub const IPV6: &str = "ipv6";
pub const COOKIES: &str = "xdp_cookies";
const QUEUES: &str = "queues";

/// Around the sizes at which segments and frames' buffers end. A long transfer follows them.
const SIZES: [u32; 12] = [
    1, 100, 1412, 1432, 1433, 1448, 1449, 2048, 4096, 8948, 9000, 65_537,
];
/// With even hashing, the chance that a given queue gets none is e^-32.
const CONNECTIONS_PER_QUEUE: u32 = 32;
const CONNECTIONS_AT_ONCE: u32 = 32;

pub struct Checks {
    pub interface: String,
    pub server: SocketAddr,
    pub ipv6: Option<SocketAddr>,
    pub queues: u32,
    pub quick: bool,
    pub timeout: Duration,
}

type Outcome = Result<Check, Failure>;

/// The simplest come first, so that the first to fail says the most.
pub const ALL: [fn(&Checks, &mut Remote<'_>) -> Outcome; 5] = [
    Checks::queues,
    Checks::downloads,
    Checks::uploads,
    Checks::ipv6,
    Checks::kernel_traffic,
];

impl Checks {
    /// Runs `work` on as many threads, while this one keeps in touch with the server.
    fn in_background<T: Send>(
        &self,
        remote: &mut Remote<'_>,
        server: SocketAddr,
        threads: u32,
        work: impl Fn(Probe<'_>) -> T + Sync,
    ) -> Result<Vec<T>, Failure> {
        let cancelled = AtomicBool::new(false);
        let probe = Probe {
            interface: &self.interface,
            server,
            timeout: self.timeout,
            cancelled: &cancelled,
        };
        thread::scope(|scope| {
            let threads: Vec<_> = (0..threads).map(|_| scope.spawn(|| work(probe))).collect();
            let waited = remote.wait_until(|| Ok(threads.iter().all(|it| it.is_finished())));
            cancelled.store(true, Ordering::Relaxed);
            let joined = threads
                .into_iter()
                .map(|it| it.join().unwrap_or_else(|why| panic::resume_unwind(why)));
            waited.map(|()| joined.collect())
        })
    }

    /// Opens enough connections to reach every queue, and returns how many.
    fn reach_every_queue(
        &self,
        remote: &mut Remote<'_>,
        name: &'static str,
    ) -> Result<u32, Failure> {
        let each = self.queues.clamp(1, 1024) * CONNECTIONS_PER_QUEUE / CONNECTIONS_AT_ONCE;
        let results = self.in_background(remote, self.server, CONNECTIONS_AT_ONCE, |probe| {
            let failure =
                (0..each).find_map(|served| Some((served, probe.run(&[Exchange::SMALL]).err()?)));
            failure.map_or((each, None), |(served, error)| (served, Some(error)))
        })?;
        let served = results.iter().map(|(served, _)| served).sum();
        let errors: Vec<io::Error> = results.into_iter().filter_map(|(_, error)| error).collect();
        let Some(first) = errors.first() else {
            return Ok(served);
        };
        let (failed, tried) = (errors.len(), served as usize + errors.len());
        Err(Failure::Check(
            name,
            format!("{failed} of {tried} connections were not served ({first})"),
        ))
    }

    fn queues(&self, remote: &mut Remote<'_>) -> Outcome {
        let served = format!(
            "{} connections were served",
            self.reach_every_queue(remote, QUEUES)?
        );
        Ok(match remote.counters()?.idle_workers() {
            None => Check::new(QUEUES, Status::Passed, served),
            Some(idle) => Check::new(
                QUEUES,
                Status::Warning,
                format!("{served}, but {idle}: check RSS with `ethtool -x`"),
            ),
        })
    }

    /// `shape` makes an exchange of each size.
    fn transfer(
        &self,
        remote: &mut Remote<'_>,
        name: &'static str,
        server: SocketAddr,
        shape: fn(u32) -> Exchange,
    ) -> Outcome {
        let mebibytes = if self.quick { 1 } else { 32 };
        let exchanges = Vec::from_iter(SIZES.into_iter().chain([mebibytes << 20]).map(shape));
        let results = self.in_background(remote, server, 1, |probe| probe.run(&exchanges))?;
        let result: io::Result<()> = results.into_iter().collect();
        result.map_err(|error| Failure::Check(name, error.to_string()))?;
        let detail = format!("every byte was right, in sizes from 1 byte to {mebibytes} MiB");
        Ok(Check::new(name, Status::Passed, detail))
    }

    fn downloads(&self, remote: &mut Remote<'_>) -> Outcome {
        self.transfer(remote, "downloads", self.server, |size| {
            Exchange::new(0, size)
        })
    }

    fn uploads(&self, remote: &mut Remote<'_>) -> Outcome {
        self.transfer(remote, "uploads", self.server, |size| {
            Exchange::new(size, 1)
        })
    }

    fn ipv6(&self, remote: &mut Remote<'_>) -> Outcome {
        match self.ipv6 {
            Some(server) => self.transfer(remote, IPV6, server, |size| Exchange::new(size, size)),
            None => Ok(Check::new(
                IPV6,
                Status::Skipped,
                "the two machines do not reach each other over IPv6",
            )),
        }
    }

    /// The control connection is the kernel's, and crosses the same NIC.
    fn kernel_traffic(&self, remote: &mut Remote<'_>) -> Outcome {
        const NAME: &str = "kernel_traffic";
        let sent: String = std::iter::repeat_with(fastrand::alphanumeric)
            .take(64 << 10)
            .collect();
        match remote.ask(&Request::Echo(sent.clone()))? {
            Reply::Echo(received) if received == sent => Ok(Check::new(
                NAME,
                Status::Passed,
                "the kernel's TCP echoed 64 KiB",
            )),
            _ => Err(Failure::Check(
                NAME,
                "the kernel's TCP carried wrong bytes".into(),
            )),
        }
    }

    /// For a server whose XDP program is to answer every SYN.
    pub fn xdp_cookies(&self, remote: &mut Remote<'_>) -> Outcome {
        let served = self.reach_every_queue(remote, COOKIES)?;
        Ok(match remote.counters()?.cookies_sent {
            0 => Check::new(
                COOKIES,
                Status::Skipped,
                "XDP_TX is not usable here, so the workers answer SYNs",
            ),
            cookies => Check::new(
                COOKIES,
                Status::Passed,
                format!("{served} connections were served, with {cookies} cookies"),
            ),
        })
    }
}

/// Shunt recovers from a stall, but a NIC that has one in so short a run is not fit for zero-copy.
pub fn require_no_stalls(remote: &mut Remote<'_>) -> Result<(), Failure> {
    remote
        .counters()?
        .stalls()
        .map_or(Ok(()), |stalls| Err(Failure::Server(stalls)))
}
