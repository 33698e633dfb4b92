//! Connections that the kernel accepted on a port before we took it. They stay the kernel's.
//!
//! While a port may have any, the XDP program looks up each of its segments in the kernel's table.
//! That is slow, so this module finds out when the last one has ended.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::time::{Duration, Instant};

use shunt_xdp::Steering;

/// A SYN that the program has just passed is in the kernel's table by then.
const FIRST_INTERVAL: Duration = Duration::from_millis(50);
/// Each check walks the kernel's whole table.
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);

const TIME_WAIT: &str = "06";
const LISTEN: &str = "0A";

/// A local port, and the peer's address and port as the kernel writes them.
pub type Connection = (u16, String);

enum Watched {
    Since(Instant),
    /// Later connections are from other interfaces, and do not matter.
    Known(BTreeSet<Connection>),
}

#[derive(Default)]
pub struct KernelConnections {
    ports: BTreeMap<u16, Watched>,
    next_check: Option<Instant>,
    interval: Duration,
}

impl KernelConnections {
    /// Runs `steer`, which takes `port` from the kernel.
    pub(super) fn keep_during(
        &mut self,
        port: u16,
        steering: &Steering,
        steer: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        steering.pass_kernel_connections(port, true)?;
        let (outcome, now) = (steer(), Instant::now());
        self.ports.insert(port, Watched::Since(now));
        self.interval = FIRST_INTERVAL;
        let next = now + FIRST_INTERVAL;
        self.next_check = Some(self.next_check.map_or(next, |planned| planned.min(next)));
        outcome
    }

    pub fn ports(&self) -> BTreeSet<u16> {
        self.ports.keys().copied().collect()
    }

    /// When [`update`](Self::update) is due.
    pub fn next_check(&self) -> Option<Instant> {
        self.next_check
    }

    /// `open` is what [`list`](Self::list) gave, unless it failed. It was called after `listed_at`.
    pub fn update(
        &mut self,
        open: Option<BTreeSet<Connection>>,
        listed_at: Instant,
        steering: &Steering,
    ) -> io::Result<()> {
        for port in open.map_or_else(Vec::new, |open| self.take_unused(&open, listed_at)) {
            steering.pass_kernel_connections(port, false)?;
        }
        self.next_check = (!self.ports.is_empty()).then(|| Instant::now() + self.interval);
        self.interval = LONGEST_INTERVAL.min(2 * self.interval);
        Ok(())
    }

    fn take_unused(&mut self, open: &BTreeSet<Connection>, listed_at: Instant) -> Vec<u16> {
        let unused = self.ports.extract_if(.., |port, watched| {
            let left: BTreeSet<_> = match watched {
                Watched::Since(at) if listed_at < *at + FIRST_INTERVAL => return false,
                Watched::Since(_) => {
                    let from_port = open.range((*port, String::new())..);
                    from_port.take_while(|it| it.0 == *port).cloned().collect()
                }
                Watched::Known(known) => known.intersection(open).cloned().collect(),
            };
            let is_unused = left.is_empty();
            *watched = Watched::Known(left);
            is_unused
        });
        unused.map(|(port, _)| port).collect()
    }

    /// The kernel's connections with other hosts on these ports, handshakes included. Unlike
    /// sock_diag, the files need no module.
    pub fn list(ports: &BTreeSet<u16>) -> io::Result<BTreeSet<Connection>> {
        let mut open = BTreeSet::new();
        for name in ["tcp", "tcp6"] {
            let file = match File::open(format!("/proc/thread-self/net/{name}")) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                file => file?,
            };
            for line in BufReader::new(file).lines() {
                open.extend(parse(&line?).filter(|(port, _)| ports.contains(port)));
            }
        }
        Ok(open)
    }
}

fn parse(line: &str) -> Option<Connection> {
    let mut fields = line.split_ascii_whitespace().skip(1);
    let (local, remote, state) = (fields.next()?, fields.next()?, fields.next()?);
    let ((address, port), (peer, _)) = (local.split_once(':')?, remote.split_once(':')?);
    let port = u16::from_str_radix(port, 16).ok()?;
    (address != peer && ![TIME_WAIT, LISTEN].contains(&state)).then(|| (port, remote.to_owned()))
}

#[cfg(test)]
mod tests;
