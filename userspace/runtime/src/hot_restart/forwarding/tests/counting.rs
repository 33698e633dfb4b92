//! A worker that has no flow, and only counts.

use shunt_tcp::Classification;

use crate::shared::handoff::Origin;
use crate::worker::{ForwardCounters, LocalWorker};

#[derive(Default)]
pub(super) struct Counting {
    pub(super) counters: ForwardCounters,
    pub(super) sent: usize,
    pub(super) refused: usize,
    pub(super) ring_is_full: bool,
}

impl LocalWorker for Counting {
    fn classify(&self, _: &[u8]) -> Classification {
        Classification::default()
    }

    fn deliver(&mut self, _: &[u8]) {
        panic!("a frame that may be another process's would draw a reset");
    }

    fn hand_off(&mut self, _: u8, _: &[u8], _: Origin) {
        unreachable!()
    }

    fn send(&mut self, _: &[u8]) -> bool {
        match self.ring_is_full {
            true => self.refused += 1,
            false => self.sent += 1,
        }
        !self.ring_is_full
    }

    fn steer(&mut self, _: u64, _: u16) {
        unreachable!()
    }

    fn counters(&mut self) -> &mut ForwardCounters {
        &mut self.counters
    }
}
