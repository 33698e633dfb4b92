//! A worker that has no flow, and only counts.

use shunt_tcp::Classification;

use crate::shared::handoff::Origin;
use crate::worker::{ForwardCounters, LocalWorker};

#[derive(Default)]
pub(super) struct Counting {
    pub(super) counters: ForwardCounters,
    pub(super) sent: usize,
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
        self.sent += 1;
        true
    }

    fn steer(&mut self, _: u64, _: u16) {
        unreachable!()
    }

    fn counters(&mut self) -> &mut ForwardCounters {
        &mut self.counters
    }
}
