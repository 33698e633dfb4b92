//! Finds a deaf queue that no counter shows, and which so looks just like an idle one.
//!
//! While a zero-copy queue is silent, the kernel is made to query a few neighbours now and then. If
//! none answers, either we are deaf or they are gone. A moment in copy mode tells which.

use std::io;
use std::net::IpAddr;

use shunt_host::Monitor;
use shunt_xsk::CopyMode;

use super::crew::Crew;
use super::device::Device;

/// All in steps, which are a second apart.
const SILENCE_TO_ASK: u32 = 3;
const BETWEEN_QUESTIONS: u32 = 10;
/// The kernel has tried three times by then.
const PATIENCE: u32 = 4;
/// Short, or a neighbour that happens to come back could be taken for the cure.
const PATIENCE_IN_COPY_MODE: u32 = 2;

#[derive(Default)]
pub(super) struct HearingTest {
    /// Those whose answer is awaited, if any.
    neighbours: Vec<IpAddr>,
    /// The devices that are in copy mode for the test, by index.
    on_trial: Vec<u32>,
    /// Until the next question, or until this one counts as unanswered.
    steps_left: u32,
}

impl HearingTest {
    pub(super) fn step(
        &mut self,
        crew: &Crew,
        devices: &mut [Device],
        monitor: &mut Monitor,
    ) -> io::Result<()> {
        self.steps_left = self.steps_left.saturating_sub(1);
        let is_silent = |device: &Device| device.silence() >= SILENCE_TO_ASK;
        let any_is_silent = devices.iter().any(is_silent);
        let answered = self.neighbours.iter().any(|one| monitor.is_settled(*one));
        if self.neighbours.is_empty() {
            if self.steps_left == 0 && any_is_silent {
                self.neighbours = monitor.probe_neighbours();
                self.steps_left = PATIENCE;
            }
        } else if !self.on_trial.is_empty() {
            if answered || self.steps_left == 0 {
                return self.end_trial(crew, devices, answered);
            }
        } else if answered || !any_is_silent {
            self.rest();
        } else if self.steps_left == 0 {
            for device in devices.iter_mut().filter(|device| is_silent(device)) {
                tracing::debug!(
                    "no neighbour answers, so {} tries copy mode",
                    device.plan.link.name
                );
                self.on_trial.push(device.plan.link.index);
                device.switch_to(crew, CopyMode::Copy)?;
            }
            self.steps_left = PATIENCE_IN_COPY_MODE + 1;
        }
        if !self.on_trial.is_empty() {
            for neighbour in &self.neighbours {
                // One that cannot be asked does not answer.
                let _ = monitor.solicit(*neighbour);
            }
        }
        Ok(())
    }

    fn end_trial(&mut self, crew: &Crew, devices: &mut [Device], answered: bool) -> io::Result<()> {
        let on_trial = std::mem::take(&mut self.on_trial);
        self.rest();
        for device in devices
            .iter_mut()
            .filter(|device| on_trial.contains(&device.plan.link.index))
        {
            let name = &device.plan.link.name;
            match answered {
                true => crew.report_fallback(&format!(
                    "{name} has gone deaf: its neighbours are heard only in copy mode"
                ))?,
                false => device.switch_to(crew, CopyMode::ZeroCopy)?,
            }
        }
        Ok(())
    }

    fn rest(&mut self) {
        self.neighbours.clear();
        self.steps_left = BETWEEN_QUESTIONS;
    }
}
