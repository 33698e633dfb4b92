//! Decides which neighbours the kernel is asked to resolve, so that remote hosts can neither fill
//! its neighbour table nor make it flood the link with queries.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// The kernel repeats its own queries at this interval, so asking more often gains nothing.
pub const REPEAT_AFTER: Duration = Duration::from_secs(1);
/// The kernel may collect an entry that has been unused for this long.
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// A neighbour that a worker is sending to.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub address: IpAddr,
    /// A gateway or a host that we dial. No remote host chose it, so the limit does not apply.
    pub essential: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Ask,
    AskedRecently,
    OverLimit,
}

pub struct Resolver {
    last_asked: HashMap<IpAddr, Instant>,
    limit: usize,
}

impl Resolver {
    pub fn new(limit: usize) -> Self {
        Self {
            last_asked: HashMap::new(),
            limit,
        }
    }

    pub fn consider(&mut self, wanted: Wanted, now: Instant) -> Verdict {
        match self.last_asked.get(&wanted.address) {
            Some(asked) if now - *asked < REPEAT_AFTER / 2 => Verdict::AskedRecently,
            None if !wanted.essential && self.last_asked.len() >= self.limit => Verdict::OverLimit,
            _ => {
                self.last_asked.insert(wanted.address, now);
                Verdict::Ask
            }
        }
    }

    pub fn forget_unused(&mut self, now: Instant) {
        self.last_asked
            .retain(|_, asked| now - *asked < FORGET_AFTER);
    }
}

#[cfg(test)]
mod tests;
