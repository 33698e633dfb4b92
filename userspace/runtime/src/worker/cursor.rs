//! The order in which one worker tries source ports and addresses.
//!
//! It goes round its ports, trying each with every source address, and asks for more ports when
//! they are crowded or would be reused too soon. Workers keep to the ports that they reserved
//! themselves, and turn to each other's only when there is no other way. Where the NIC's hash is
//! known, they share all ports instead, and each prefers the tuples whose replies reach its own queue.

use std::time::{Duration, Instant};

/// The peer may still be closing the last connection that used a tuple.
const SHORTEST_LAP: Duration = Duration::from_secs(1);
/// This many tuples in use, one after another, mean that the ports are crowded.
const CROWDED: usize = 8;
/// A search that has passed over this many tuples takes any that is free.
const MOST_SKIPPED: usize = 4096;

/// Where more ports come from.
pub(crate) trait PortSupply {
    /// Appends newly reserved ports, if there are any.
    fn reserve_more(&mut self, ports: &mut Vec<u16>);
    /// The ports of all workers.
    fn everyones(&mut self) -> Vec<u16>;
}

pub(crate) struct PortCursor {
    ports: Vec<u16>,
    next_port: usize,
    next_address: usize,
    lap_started: Instant,
    /// The last request for more ports gave none, so only real need justifies another.
    supply_spent: bool,
}

impl PortCursor {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            ports: Vec::new(),
            next_port: 0,
            next_address: 0,
            lap_started: now,
            supply_spent: false,
        }
    }

    /// How many tuples a search that finds nothing has tried.
    pub(crate) fn tuples(&self, addresses: usize) -> usize {
        self.ports.len() * addresses
    }

    /// Calls `attempt` with a port and an index below `addresses` until it gives a result. It
    /// tries those that are not `is_preferred` only when the others have run out.
    pub(crate) fn find<T>(
        &mut self,
        addresses: usize,
        now: Instant,
        supply: &mut impl PortSupply,
        is_preferred: impl Fn(u16, usize) -> bool,
        mut attempt: impl FnMut(u16, usize) -> Option<T>,
    ) -> Option<T> {
        let (mut failures, mut skipped) = (0, 0);
        loop {
            if failures >= self.tuples(addresses) {
                if !self.grow(supply) && !self.borrow(supply) {
                    if skipped == 0 || skipped == MOST_SKIPPED {
                        return None;
                    }
                    skipped = MOST_SKIPPED;
                }
                failures = 0;
            } else if failures == CROWDED && !self.supply_spent && self.grow(supply) {
                failures = 0;
            }
            let (port, address) = self.advance(addresses, now, supply);
            if skipped < MOST_SKIPPED && !is_preferred(port, address) {
                skipped += 1;
                if skipped == MOST_SKIPPED {
                    failures = 0;
                }
                continue;
            }
            if let Some(result) = attempt(port, address) {
                return Some(result);
            }
            failures += 1;
        }
    }

    fn advance(
        &mut self,
        addresses: usize,
        now: Instant,
        supply: &mut impl PortSupply,
    ) -> (u16, usize) {
        if self.next_address >= addresses {
            self.next_address = 0;
            self.next_port += 1;
        }
        if self.next_port >= self.ports.len() {
            let too_soon = now - self.lap_started < SHORTEST_LAP;
            if !(too_soon && !self.supply_spent && self.grow(supply)) {
                self.next_port = 0;
                self.lap_started = now;
            }
        }
        self.next_address += 1;
        (self.ports[self.next_port], self.next_address - 1)
    }

    /// Moves on to newly reserved ports, if there are any.
    fn grow(&mut self, supply: &mut impl PortSupply) -> bool {
        let first_new = self.ports.len();
        supply.reserve_more(&mut self.ports);
        self.supply_spent = self.ports.len() == first_new;
        if !self.supply_spent {
            (self.next_port, self.next_address) = (first_new, 0);
        }
        !self.supply_spent
    }

    fn borrow(&mut self, supply: &mut impl PortSupply) -> bool {
        let everyones = supply.everyones();
        let gained = everyones.len() > self.ports.len();
        if gained {
            self.ports = everyones;
        }
        gained
    }
}

#[cfg(test)]
mod tests;
