//! The source ports of outgoing connections, reserved a block at a time as workers need them.
//!
//! Each is reserved on all of the interface's addresses at once, so one kernel socket covers as
//! many connections as there are source addresses and destinations.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::RangeInclusive;

use shunt_xdp::{Role, Steering};

use super::reservation::Reservation;
use crate::errors::from_xdp;

const BLOCK: usize = 64;
/// The size of Linux's default `ip_local_port_range`.
const USUAL_EPHEMERAL_PORTS: usize = 28_232;

pub(crate) struct SourcePorts {
    interface: String,
    /// The untried ports of the user's range. Without one, the kernel chooses.
    candidates: Option<Vec<u16>>,
    reservations: Vec<Reservation>,
    /// Worked out at first use, since a stack that never dials should change no limit.
    limit: Option<usize>,
}

impl SourcePorts {
    pub(crate) fn new(interface: &str, range: Option<RangeInclusive<u16>>) -> Self {
        let candidates = range.map(|range| {
            // RFC 6056 §3.3: the next port should be hard to guess.
            let (mut ports, secret) = (Vec::from_iter(range), RandomState::new());
            ports.sort_by_cached_key(|port| secret.hash_one(port));
            ports
        });
        Self {
            interface: interface.to_owned(),
            candidates,
            reservations: Vec::new(),
            limit: None,
        }
    }

    pub(crate) fn all(&self) -> impl ExactSizeIterator<Item = u16> {
        self.reservations.iter().map(|held| held.address.port())
    }

    pub(crate) fn release(&mut self) {
        self.reservations.clear();
    }

    /// Reserves and steers up to a block of new ports, and appends them to `ports`.
    pub(crate) fn grow(&mut self, steering: &Steering, ports: &mut Vec<u16>) {
        let own_range = self.candidates.is_some();
        let limit = *self.limit.get_or_insert_with(|| port_limit(own_range));
        for _ in 0..BLOCK.min(limit - self.reservations.len()) {
            match self.reserve_one(steering) {
                Ok(port) => ports.push(port),
                Err(error) => return tracing::debug!(%error, "no further source port"),
            }
        }
    }

    fn reserve_one(&mut self, steering: &Steering) -> io::Result<u16> {
        let reservation = loop {
            let Some(candidates) = &mut self.candidates else {
                break Reservation::new(&self.interface, 0.into())?;
            };
            let port = candidates.pop().ok_or(io::ErrorKind::AddrNotAvailable)?;
            match Reservation::new(&self.interface, port.into()) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                result => break result?,
            }
        };
        let port = reservation.address.port();
        steering
            .steer(None, port, Role::Outgoing)
            .map_err(from_xdp)?;
        self.reservations.push(reservation);
        Ok(port)
    }
}

/// Leaves the kernel half of its ephemeral ports, and the application a quarter of the descriptors.
fn port_limit(own_range: bool) -> usize {
    let descriptors = raise_descriptor_limit() / 4 * 3;
    if own_range {
        return descriptors;
    }
    descriptors.min(ephemeral_ports().unwrap_or(USUAL_EPHEMERAL_PORTS) / 2)
}

fn ephemeral_ports() -> Option<usize> {
    let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut ends = text.split_whitespace().flat_map(str::parse::<usize>);
    let (low, high) = (ends.next()?, ends.next()?);
    (high + 1).checked_sub(low)
}

/// Lifts the soft limit on open files to the hard one, and returns the limit in force.
fn raise_descriptor_limit() -> usize {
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
