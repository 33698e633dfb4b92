//! Sending again what a device refused in copy mode, where TCP would wait for a timeout.

use std::time::{Duration, Instant};

use super::Transmitter;
use crate::ring::Descriptor;

/// A device that refuses frames for longer than this is not merely busy. In a flood, the kernel
/// thread that empties it may wait several of the scheduler's slices for its CPU.
const TIMEOUT: Duration = Duration::from_millis(50);
/// What it refuses is then dropped for this long, so that it cannot take all our time.
const REST: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Refusals {
    are_dropped: bool,
    /// Empty between two flushes.
    frames: Vec<Descriptor>,
    /// Since when every flush has had some.
    since: Option<Instant>,
    resting_until: Option<Instant>,
}

impl Refusals {
    pub(super) fn new(frames: u32) -> Self {
        Self {
            frames: Vec::with_capacity(frames as usize),
            are_dropped: false,
            since: None,
            resting_until: None,
        }
    }

    #[inline]
    pub(super) fn need_attention(&self) -> bool {
        !self.frames.is_empty() || self.since.is_some()
    }

    fn are_worth_retrying(&mut self, now: Instant) -> bool {
        if self.are_dropped || self.resting_until.is_some_and(|end| now < end) {
            return false;
        }
        let is_hopeless = now - *self.since.get_or_insert(now) > TIMEOUT;
        self.resting_until = is_hopeless.then(|| now + REST);
        !is_hopeless
    }
}

impl Transmitter {
    /// For a sender that must not be slowed by a full device.
    pub fn drop_refused_frames(&mut self) {
        self.refusals.are_dropped = true;
    }

    /// The kernel does not name the frame, but has just completed it. Should another have completed
    /// since, that one goes twice, which does no harm. The search ends at the position `oldest`.
    #[cold]
    pub(super) fn keep_refused(&mut self, oldest: u32) {
        let free_before = self.free.len();
        self.reclaim();
        let is_retried = self.free.len() > free_before
            && self.jumbo.is_none()
            && self.refusals.are_worth_retrying(Instant::now());
        let found = self.free.last().filter(|_| is_retried).and_then(|address| {
            // Earlier entries for its buffer have the lengths of other frames.
            let mut frames = self.entries(oldest, self.submitted);
            frames.rfind(|frame| frame.address == *address)
        });
        match found {
            Some(frame) => {
                self.free.pop();
                self.refusals.frames.push(frame);
            }
            None => self.counters.dropped += 1,
        }
    }

    /// They go with the next kick, ahead of anything newer.
    #[cold]
    pub(super) fn retry_refused(&mut self) {
        if self.refusals.frames.is_empty() {
            self.refusals.since = None;
            return;
        }
        for index in 0..self.refusals.frames.len() {
            self.stage(self.refusals.frames[index]);
        }
        self.counters.retried += self.refusals.frames.drain(..).len() as u64;
        self.submitted = self.staged;
        self.socket.tx.set_produced(self.submitted);
        // What empties the device's queue may be a kernel thread that waits for this CPU.
        std::thread::yield_now();
    }
}
