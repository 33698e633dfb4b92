//! Finds a stalled queue that no counter shows, and which so looks just like an idle one.
//!
//! While a zero-copy queue is silent, the kernel is made to query a few neighbours now and then. If
//! none answers, either we are stalled or they are gone. A moment in copy mode tells which, and also
//! sets the queues up anew. Since a neighbour may just happen to come back in that moment, zero-copy
//! is given up only if it then stays stalled, or soon is so again.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use shunt_host::Monitor;
use shunt_xsk::CopyMode;

use super::assignment::QueueAssignment;
use super::device::Device;

/// All in steps, which are a second apart.
const SILENCE_TO_ASK: u32 = 3;
const BETWEEN_QUESTIONS: u32 = 10;
/// The kernel has tried three times by then.
const TIMEOUT: u32 = 4;
const TIMEOUT_IN_COPY_MODE: u32 = 2;
const PROBATION: u32 = 600;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum ProbeStage {
    #[default]
    Resting,
    Asking,
    InCopyMode,
    BackInZeroCopy,
}

#[derive(Default)]
pub(super) struct StallProbe {
    stage: ProbeStage,
    steps_left: u32,
    /// Those whose answer is awaited.
    neighbours: Vec<IpAddr>,
    /// The devices whose mode the test changes, by index.
    probed: Vec<u32>,
    /// Copy mode heard nobody either, and nobody has answered since.
    is_alone: bool,
    /// The steps in which another cure would be one too many.
    probation: u32,
}

impl StallProbe {
    pub(super) fn step(
        &mut self,
        assignment: &QueueAssignment,
        devices: &mut [Device],
        monitor: &mut Monitor,
    ) -> io::Result<()> {
        self.steps_left = self.steps_left.saturating_sub(1);
        self.probation = self.probation.saturating_sub(1);
        let silent = devices
            .iter()
            .filter(|device| device.silence() >= SILENCE_TO_ASK);
        let silent: Vec<_> = silent.map(|device| device.plan.link.index).collect();
        let answered = self.neighbours.iter().any(|one| monitor.is_confirmed(*one));
        self.is_alone &= !answered;
        if !answered && self.steps_left > 0 {
            return Ok(());
        }
        match self.stage {
            ProbeStage::Resting if silent.is_empty() => {}
            ProbeStage::Resting => self.ask(ProbeStage::Asking, monitor),
            ProbeStage::Asking if answered || self.is_alone || silent.is_empty() => self.rest(),
            ProbeStage::Asking => {
                self.probed = silent;
                self.each(devices, |device| {
                    device.switch_to(assignment, CopyMode::Copy)
                })?;
                for neighbour in &self.neighbours {
                    // One that cannot be asked does not answer.
                    let _ = monitor.solicit(*neighbour);
                }
                (self.stage, self.steps_left) = (ProbeStage::InCopyMode, TIMEOUT_IN_COPY_MODE);
            }
            ProbeStage::InCopyMode if answered && self.probation > 0 => {
                self.each(devices, |device| {
                    assignment.report_fallback(&stalled(device, "again"))
                })?;
                self.rest();
            }
            ProbeStage::InCopyMode => {
                self.each(devices, |device| {
                    device.switch_to(assignment, CopyMode::ZeroCopy)
                })?;
                self.is_alone = !answered;
                match answered {
                    true => self.ask(ProbeStage::BackInZeroCopy, monitor),
                    false => self.rest(),
                }
            }
            ProbeStage::BackInZeroCopy if answered => {
                assignment
                    .shared
                    .zero_copy_recoveries
                    .fetch_add(1, Ordering::Relaxed);
                self.each(devices, |device| {
                    tracing::warn!(
                        "{} heard no neighbour until its queues were set up anew",
                        device.plan.link.name
                    );
                    Ok(())
                })?;
                self.probation = PROBATION;
                self.rest();
            }
            ProbeStage::BackInZeroCopy => {
                self.each(devices, |device| {
                    device.give_up_zero_copy(assignment, &stalled(device, "for good"))
                })?;
                self.rest();
            }
        }
        Ok(())
    }

    fn ask(&mut self, stage: ProbeStage, monitor: &mut Monitor) {
        self.neighbours = monitor.probe_neighbours();
        (self.stage, self.steps_left) = (stage, TIMEOUT);
        if self.neighbours.is_empty() {
            self.rest();
        }
    }

    fn rest(&mut self) {
        self.neighbours.clear();
        (self.stage, self.steps_left) = (ProbeStage::Resting, BETWEEN_QUESTIONS);
    }

    fn each(
        &self,
        devices: &mut [Device],
        action: impl FnMut(&mut Device) -> io::Result<()>,
    ) -> io::Result<()> {
        let is_probed = |device: &&mut Device| self.probed.contains(&device.plan.link.index);
        devices.iter_mut().filter(is_probed).try_for_each(action)
    }
}

fn stalled(device: &Device, how: &str) -> String {
    format!(
        "{} has stalled {how}: its neighbours are heard only in copy mode",
        device.plan.link.name
    )
}
