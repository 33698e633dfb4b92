//! Tells a zero-copy queue that has stopped from one that has nothing to do.
//!
//! Silence alone is never a fault: each needs a sign that something is waiting. The caller starts
//! afresh whenever the link is down or a worker is too busy to answer.

use std::fmt;

use crate::worker::QueueState;

/// Readings in a row, a second apart.
const READINGS_TO_BLAME: u32 = 5;
/// A device that delivers more frames than this between two readings may lose some from mere load.
const CALM_FRAMES: u64 = 1000;

#[derive(Clone, Debug)]
pub(super) struct Reading {
    /// Each queue's state, and the frames on it that the XDP program did not redirect.
    pub(super) queues: Vec<(QueueState, u64)>,
    /// The frames that the NIC has had no buffer for.
    pub(super) lost: u64,
    /// Frames that the driver has taken from the TX ring prove nothing by staying with it.
    pub(super) completes_lazily: bool,
    /// The driver asks for a kick only when it has run out of frames.
    pub(super) knows_when_dry: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    TakesNoFrames,
    LosesFrames,
    DoesNotSend,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::TakesNoFrames => "has stalled: the driver takes no frames to receive into",
            Self::LosesFrames => "has stalled: the NIC drops frames and delivers none",
            Self::DoesNotSend => "has a TX ring that does not drain",
        })
    }
}

#[derive(Default)]
pub(super) struct Watch {
    last: Option<Reading>,
    /// For each queue, what looks wrong and for how many readings it has.
    suspicions: Vec<Option<(Fault, u32)>>,
    /// For each queue, the readings in a row in which it heard nothing.
    silences: Vec<u32>,
}

impl Watch {
    /// In readings.
    pub(super) fn longest_silence(&self) -> u32 {
        self.silences.iter().copied().max().unwrap_or(0)
    }

    pub(super) fn observe(&mut self, now: Reading) -> Option<(usize, Fault)> {
        let last = self.last.replace(now.clone())?;
        let pairs = || now.queues.iter().zip(&last.queues);
        let heard = |(now, last): (&(QueueState, u64), &(QueueState, u64))| {
            (now.0.received + now.1).saturating_sub(last.0.received + last.1)
        };
        let all_heard: u64 = pairs().map(heard).sum();
        let loses = all_heard < CALM_FRAMES && now.lost.saturating_sub(last.lost) > all_heard;

        self.silences.resize(now.queues.len(), 0);
        for (silence, pair) in self.silences.iter_mut().zip(pairs()) {
            *silence = if heard(pair) == 0 {
                silence.saturating_add(1)
            } else {
                0
            };
        }
        let (completes_lazily, knows_when_dry) = (now.completes_lazily, now.knows_when_dry);
        self.suspicions.resize(now.queues.len(), None);
        for (suspicion, pair @ ((now, _), (last, _))) in self.suspicions.iter_mut().zip(pairs()) {
            let is_stuck = now.transmit.zip(last.transmit).is_some_and(|(now, last)| {
                let is_waiting = match completes_lazily {
                    true => now.frames_waiting > 0 || now.frames_free == 0,
                    false => now.frames_in_flight > 0,
                };
                is_waiting && now.completed == last.completed
            });
            let fault = match heard(pair) {
                0 if now.driver_is_dry && knows_when_dry => Some(Fault::TakesNoFrames),
                _ if is_stuck => Some(Fault::DoesNotSend),
                0 if loses => Some(Fault::LosesFrames),
                _ => None,
            };
            let readings = suspicion.map_or(0, |(_, readings)| readings);
            *suspicion = fault.map(|fault| (fault, readings + 1));
        }
        self.suspicions
            .iter()
            .enumerate()
            .find_map(|(queue, suspicion)| {
                let (fault, readings) = (*suspicion)?;
                (readings >= READINGS_TO_BLAME).then_some((queue, fault))
            })
    }
}

#[cfg(test)]
mod tests;
