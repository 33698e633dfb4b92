//! BBR, version 3 (draft-ietf-ccwg-bbr). Rates are in bytes a microsecond, and a doc comment that
//! starts with a name such as `UpdateOnACK` refers to the draft's pseudocode.
//!
//! The machine exists only while there is something to pace. A connection that sends one short
//! reply at a time never makes one, and an idle connection keeps six bytes of it.

mod loss;
mod machine;
mod model;
mod probing;
mod sampler;

use self::machine::Machine;
pub(crate) use self::machine::RetainedBbr;
use super::interface::{CongestionControl, Feedback, Loss, Signal};
use super::path::Path;
use crate::{Instant, PathModel, Phase};

pub(crate) struct Bbr {
    retained: Option<RetainedBbr>,
    machine: Option<Box<Machine>>,
}

impl Bbr {
    pub fn resume(retained: Option<RetainedBbr>) -> Self {
        Self {
            retained,
            machine: None,
        }
    }

    pub fn retire(&self, path: &mut Path) -> Option<RetainedBbr> {
        let machine = self.machine.as_ref();
        machine
            .map(|machine| machine.retire(path))
            .or(self.retained)
    }

    #[inline]
    pub fn is_sampling(&self, pipe: u32, path: &Path) -> bool {
        self.machine.is_some() || pipe >= path.mss
    }

    pub fn heap_bytes(&self) -> usize {
        let machine = self.machine.as_ref();
        machine.map_or(0, |machine| {
            size_of::<Machine>() + machine.sampler.heap_bytes()
        })
    }

    pub fn is_resuming(&self) -> bool {
        self.machine.is_none() && self.retained.is_some()
    }

    pub fn model(&self) -> Option<PathModel> {
        self.machine.as_ref().map(|machine| machine.describe())
    }

    fn start(&mut self, path: &Path, now: Instant) -> &mut Machine {
        self.machine
            .get_or_insert_with(|| Box::new(Machine::new(self.retained, path, now)))
    }
}

impl CongestionControl for Bbr {
    fn on_sent(&mut self, bytes: u32, pipe: u32, path: &mut Path, now: Instant) {
        self.start(path, now).on_sent(bytes, pipe, path, now);
    }

    /// CheckIfApplicationLimited.
    fn on_drained(&mut self, pipe: u32, path: &Path) {
        if let Some(machine) = self.machine.as_mut().filter(|_| pipe < path.cwnd) {
            machine.sampler.mark_app_limited(pipe);
        }
    }

    fn on_lost(&mut self, loss: &Loss, path: &mut Path, now: Instant) {
        self.start(path, now).on_lost(loss, path, now);
    }

    fn on_feedback(&mut self, feedback: &Feedback, path: &mut Path) {
        if let Some(machine) = self.machine.as_mut().filter(|_| feedback.delivered > 0) {
            machine.on_ack(feedback, path);
        }
    }

    fn on_congestion(&mut self, signal: Signal, path: &mut Path, now: Instant) {
        self.start(path, now).on_congestion(signal, path, now);
    }

    /// OnEnterRTO. All that was in flight is taken as lost.
    fn on_timeout(&mut self, path: &mut Path, now: Instant) {
        self.start(path, now).save_cwnd(path);
        path.cwnd = path.mss;
    }

    fn on_recovered(&mut self, _: Phase, path: &mut Path) {
        if let Some(machine) = &mut self.machine {
            machine.on_recovered(path);
        }
    }

    fn on_undo(&mut self, path: &mut Path, now: Instant) {
        self.start(path, now).on_undo(path);
    }

    /// The window stays, since pacing keeps a restart from being a burst.
    fn on_idle(&mut self, _: u32, _: &mut Path) -> bool {
        false
    }

    fn pacing_rate(&self, pipe: u32, path: &Path, _: bool) -> Option<f64> {
        self.machine.as_ref()?.pacing_rate(pipe, path)
    }
}
