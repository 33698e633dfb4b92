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
pub struct NeighbourRequest {
    pub address: IpAddr,
    /// A gateway or a host that we connect to. No remote host chose it, so the limit does not apply.
    pub essential: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    Solicit,
    SolicitedRecently,
    OverLimit,
}

pub struct Resolver {
    last_solicited: HashMap<IpAddr, Instant>,
    limit: usize,
}

impl Resolver {
    pub fn new(limit: usize) -> Self {
        Self {
            last_solicited: HashMap::new(),
            limit,
        }
    }

    pub fn consider(&mut self, request: NeighbourRequest, now: Instant) -> Decision {
        match self.last_solicited.get(&request.address) {
            Some(asked) if now - *asked < REPEAT_AFTER / 2 => Decision::SolicitedRecently,
            None if !request.essential && self.last_solicited.len() >= self.limit => {
                Decision::OverLimit
            }
            _ => {
                self.last_solicited.insert(request.address, now);
                Decision::Solicit
            }
        }
    }

    pub fn forget_unused(&mut self, now: Instant) {
        self.last_solicited
            .retain(|_, asked| now - *asked < FORGET_AFTER);
    }
}

#[cfg(test)]
mod tests;
