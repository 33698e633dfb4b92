//! The earlier processes that still have connections, as a worker that has queues sees them.
//!
//! A frame of no flow here goes to each in turn, the newest first. Only when none has taken it may
//! it draw a reset, or open a connection by a cookie that one of them may already have used.

use std::os::fd::RawFd;

use shunt_tcp::Classification;
use shunt_xsk::Flush;

use super::frame_channel::{FrameChannel, Kind};

pub(crate) struct OldProcessChannel {
    /// Counts the processes that have had the queues.
    pub(crate) generation: u64,
    pub(crate) frame_channel: FrameChannel,
}

#[derive(Default)]
pub(crate) struct OldProcessChannels {
    /// The newest first. One that has more workers than we do has several frame channels.
    pub(in crate::worker) all: Vec<OldProcessChannel>,
    /// The newest has not yet been told to stop, and accepts where we do not.
    pub(crate) newest_listens: bool,
    /// Our queues are still on their way. What is read before them could only be dropped.
    pub(crate) must_wait: bool,
    pub(in crate::worker) passed: u64,
    pub(in crate::worker) dropped: u64,
}

impl OldProcessChannels {
    #[inline]
    pub(in crate::worker) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(crate) fn set(&mut self, all: Vec<OldProcessChannel>) {
        (self.all, self.must_wait) = (all, true);
    }

    /// What it has sent is still read.
    pub(crate) fn stop_asking(&mut self, generation: u64) {
        let its = (self.all.iter_mut()).filter(|one| one.generation == generation);
        its.for_each(|one| one.frame_channel.writes = false);
    }

    pub(in crate::worker) fn is_asked(&self, generation: u64) -> bool {
        (self.all.iter()).any(|one| one.generation == generation && one.frame_channel.writes)
    }

    /// Passes a frame on unless it is certainly ours, and says whether it did.
    pub(in crate::worker) fn take(&mut self, frame: &[u8], classification: Classification) -> bool {
        match classification.is_syn {
            true => self.take_unclaimed(frame, classification),
            false => !classification.is_known && self.ask(u64::MAX, Kind::Ask, frame),
        }
    }

    /// Leaves a frame of nobody's flow to the newest, if only that may listen for it.
    pub(in crate::worker) fn take_unclaimed(
        &mut self,
        frame: &[u8],
        classification: Classification,
    ) -> bool {
        let is_ours = classification.is_known || classification.has_listener;
        self.newest_listens && !is_ours && self.ask(u64::MAX, Kind::Take, frame)
    }

    /// Asks the newest that is older than `generation`. Says `false` if there is none.
    pub(in crate::worker) fn ask(&mut self, generation: u64, kind: Kind, frame: &[u8]) -> bool {
        let is_next =
            |one: &&mut OldProcessChannel| one.generation < generation && one.frame_channel.writes;
        let Some(next) = self.all.iter_mut().find(is_next) else {
            return false;
        };
        match next.frame_channel.push(kind, frame) {
            true => self.passed += 1,
            false => self.dropped += 1,
        }
        true
    }

    /// Says how soon to call again.
    pub(in crate::worker) fn flush(&mut self) -> Flush {
        let mut outcome = Flush::Idle;
        for OldProcessChannel { frame_channel, .. } in &mut self.all {
            let is_behind = frame_channel.writes && frame_channel.flush() == Flush::Told;
            if !frame_channel.incoming.is_empty()
                || !frame_channel.writes && !frame_channel.outgoing.is_empty()
            {
                outcome = Flush::Backlog;
            } else if is_behind && outcome == Flush::Idle {
                outcome = Flush::Told;
            }
        }
        outcome
    }

    pub(in crate::worker) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let read = self.all.iter().filter(|_| !self.must_wait);
        read.filter_map(|one| one.frame_channel.descriptor())
    }
}
