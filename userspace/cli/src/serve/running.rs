//! A server that has started, as the threads that watch it see it.

use std::io;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use shunt::Stack;
use shunt_xsk::Nic;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Attached, and waiting for the link.
    Starting,
    Serving,
    Stopping,
    Ended,
}

pub struct Running {
    pub stack: Stack,
    pub interface: String,
    pub started: Instant,
    nic: Nic,
    phase: Mutex<Phase>,
}

impl Running {
    pub(super) fn new(stack: Stack, interface: &str) -> io::Result<Self> {
        Ok(Self {
            stack,
            interface: interface.to_owned(),
            started: Instant::now(),
            nic: Nic::named(interface)?,
            phase: Mutex::new(Phase::Starting),
        })
    }

    pub(super) fn phase(&self) -> Phase {
        *self.phase.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Phases only go forwards.
    pub(super) fn advance(&self, to: Phase) {
        let mut phase = self.phase.lock().unwrap_or_else(PoisonError::into_inner);
        *phase = to.max(*phase);
    }

    pub fn has_ended(&self) -> bool {
        self.phase() == Phase::Ended
    }

    pub(super) fn has_carrier(&self) -> bool {
        self.nic.has_carrier().unwrap_or(false)
    }
}
