//! The source ports of outgoing connections, reserved a block at a time as workers need them.
//!
//! Each is reserved on all of the interface's addresses at once, so one kernel socket covers as
//! many connections as there are source addresses and destinations.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::RangeInclusive;

use shunt_xdp::{Role, Steering};

use super::reservation::Reservation;

const BLOCK: usize = 64;
/// Linux's default `ip_local_port_range`.
const USUAL_EPHEMERAL_PORTS: RangeInclusive<u16> = 32_768..=60_999;

pub struct SourcePorts {
    /// Its index.
    interface: u32,
    range: Option<RangeInclusive<u16>>,
    /// Ports not yet tried. We choose them, since the kernel's search slows as its range fills.
    candidates: Vec<u16>,
    reservations: Vec<Reservation>,
    /// Worked out at first use, since a stack that never connects should change no limit.
    limit: Option<usize>,
}

impl SourcePorts {
    pub fn new(interface: u32, range: Option<RangeInclusive<u16>>) -> Self {
        Self {
            interface,
            range,
            candidates: Vec::new(),
            reservations: Vec::new(),
            limit: None,
        }
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = u16> {
        self.reservations.iter().map(|held| held.address.port())
    }

    pub fn release(&mut self) {
        self.reservations.clear();
    }

    /// Has the ports tried again that were in use, as by an earlier process that has now gone.
    pub fn try_all_again(&mut self) {
        self.limit = None;
    }

    /// Reserves and steers up to a block of new ports, and appends them to `ports`.
    pub fn grow(&mut self, steering: &Steering, ports: &mut Vec<u16>) {
        let limit = self.limit.unwrap_or_else(|| self.prepare());
        for _ in 0..BLOCK.min(limit.saturating_sub(self.reservations.len())) {
            match self.reserve_one(steering) {
                Ok(port) => ports.push(port),
                Err(error) => return tracing::debug!(%error, "no further source port"),
            }
        }
    }

    /// Leaves the kernel half of its ephemeral ports, and the application a quarter of the
    /// descriptors. Returns the limit.
    fn prepare(&mut self) -> usize {
        self.candidates = self
            .range
            .clone()
            .map_or_else(ephemeral_ports, Vec::from_iter);
        // RFC 6056 §3.3: the next port should be hard to guess.
        let secret = RandomState::new();
        self.candidates
            .sort_by_cached_key(|port| secret.hash_one(port));
        let share = self.candidates.len() / if self.range.is_some() { 1 } else { 2 };
        let held: HashSet<_> = self.all().collect();
        self.candidates.retain(|port| !held.contains(port));
        *self
            .limit
            .insert(share.min(raise_descriptor_limit() / 4 * 3))
    }

    fn reserve_one(&mut self, steering: &Steering) -> io::Result<u16> {
        let reservation = loop {
            let port = self
                .candidates
                .pop()
                .ok_or(io::ErrorKind::AddrNotAvailable)?;
            match Reservation::new(self.interface, port.into(), false) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                result => break result?,
            }
        };
        let port = reservation.address.port();
        steering.steer(None, port, Role::Outgoing)?;
        self.reservations.push(reservation);
        Ok(port)
    }
}

/// The ports that the kernel itself would choose from.
fn ephemeral_ports() -> Vec<u16> {
    let [range, reserved] = ["ip_local_port_range", "ip_local_reserved_ports"].map(|name| {
        std::fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).unwrap_or_default()
    });
    let reserved: Vec<_> = reserved.split(',').filter_map(parse_range).collect();
    let all = parse_range(&range).unwrap_or(USUAL_EPHEMERAL_PORTS);
    all.filter(|port| !reserved.iter().any(|range| range.contains(port)))
        .collect()
}

/// One port, or two with a dash or white space between them.
fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let mut ends = text
        .split(|c: char| !c.is_ascii_digit())
        .flat_map(str::parse);
    let low = ends.next()?;
    Some(low..=ends.next().unwrap_or(low))
}

/// Lifts the soft limit on open files to the hard one, and returns the limit in force.
pub fn raise_descriptor_limit() -> usize {
    let mut limit = libc::rlimit {
        rlim_cur: 1024,
        rlim_max: 1024,
    };
    // SAFETY: the calls touch only the structures passed, which outlive them.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            let raised = libc::rlimit {
                rlim_cur: limit.rlim_max,
                ..limit
            };
            if libc::setrlimit(libc::RLIMIT_NOFILE, &raised) == 0 {
                limit = raised;
            }
        }
    }
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}

#[cfg(test)]
mod tests {
    use super::parse_range;

    #[test]
    fn the_kernel_s_port_lists_are_read() {
        let parsed = ["32768\t60999\n", "8080", "9000-9010\n", "\n"].map(parse_range);
        assert_eq!(
            parsed,
            [
                Some(32768..=60999),
                Some(8080..=8080),
                Some(9000..=9010),
                None
            ]
        );
    }
}
