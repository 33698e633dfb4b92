//! Connections that the kernel accepted on a port before we took it. They stay the kernel's.
//!
//! While a port may have any, the XDP program looks up each of its segments in the kernel's table.
//! That is slow, so this module finds out when the last one has ended.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::time::{Duration, Instant};

use netlink_packet_core::Emitable;
use shunt_xdp::Steering;

use crate::netlink::Netlink;

/// A SYN that the program has just passed is in the kernel's table by then.
const FIRST_INTERVAL: Duration = Duration::from_millis(50);
/// Each check walks the kernel's whole table.
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const TCP_TIME_WAIT: u32 = 6;
const TCP_CLOSE: u32 = 7;
const TCP_LISTEN: u32 = 10;
const LAST_CONNECTED_STATE: u32 = 12;

/// A local port, and the number that the kernel has given the socket.
pub type Connection = (u16, u64);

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
                Watched::Since(_) => open.range((*port, 0)..=(*port, u64::MAX)).copied().collect(),
                Watched::Known(known) => known.intersection(open).copied().collect(),
            };
            let is_unused = left.is_empty();
            *watched = Watched::Known(left);
            is_unused
        });
        unused.map(|(port, _)| port).collect()
    }

    /// The kernel's connections with other hosts, handshakes included.
    pub fn list() -> io::Result<BTreeSet<Connection>> {
        let mut netlink = Netlink::open_protocol(libc::NETLINK_SOCK_DIAG, 0)?;
        let mut open = BTreeSet::new();
        for family in [libc::AF_INET, libc::AF_INET6] {
            open.extend(netlink.dump(SOCK_DIAG_BY_FAMILY, &Request(family as u8), parse)?);
        }
        Ok(open)
    }
}

/// `struct inet_diag_req_v2`, for one address family.
struct Request(u8);

impl Emitable for Request {
    fn buffer_len(&self) -> usize {
        56
    }

    fn emit(&self, buffer: &mut [u8]) {
        let all: u32 = (2 << LAST_CONNECTED_STATE) - 1;
        let states = all & !(1 << TCP_TIME_WAIT | 1 << TCP_CLOSE | 1 << TCP_LISTEN);
        buffer[..2].copy_from_slice(&[self.0, libc::IPPROTO_TCP as u8]);
        buffer[4..8].copy_from_slice(&states.to_ne_bytes());
    }
}

/// Reads a `struct inet_diag_msg`.
fn parse(message: &[u8]) -> Option<Connection> {
    let port = u16::from_be_bytes(*message.get(4..)?.first_chunk()?);
    let cookie = u64::from_ne_bytes(*message.get(44..)?.first_chunk()?);
    let (local, remote) = (&message[8..24], &message[24..40]);
    (local != remote).then_some((port, cookie))
}

#[cfg(test)]
mod tests;
