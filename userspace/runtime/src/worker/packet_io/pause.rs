//! Short pauses in sending, in which the kernel's own traffic leaves.
//!
//! Our frames go straight to the device, past the queueing discipline and the byte queue limit. The
//! kernel sends only below that limit, so while the link is the bottleneck it would never send SSH,
//! ARP or LACP. A worker that keeps a device's queue full therefore lets the queue empty now and then.

use std::time::{Duration, Instant};

const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// A queue with this much in it at two checks in a row is taken to be full.
const STANDING_BYTES: usize = 32 << 10;
/// For the kernel to notice the empty queue.
const GAP: Duration = Duration::from_micros(50);
/// A device may keep frames: without carrier, or until more follow.
const STALL_TIMEOUT: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
enum State {
    Sending { was_full: bool },
    Draining { bytes: usize },
    Gap,
}

pub(crate) struct TransmitPause {
    state: State,
    /// When the state ends, or is looked at again.
    until: Instant,
    pub(super) count: u64,
}

impl TransmitPause {
    pub(in crate::worker) fn new(now: Instant) -> Self {
        Self {
            state: State::Sending { was_full: false },
            until: now,
            count: 0,
        }
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        !matches!(self.state, State::Sending { .. })
    }

    pub(super) fn end(&mut self) {
        self.state = State::Sending { was_full: false };
    }

    /// Whether [`update`](Self::update) has anything to do.
    #[inline]
    pub(super) fn is_due(&self, now: Instant) -> bool {
        now >= self.until || matches!(self.state, State::Draining { .. })
    }

    /// `queued` is how many of our bytes the device has yet to send.
    pub(super) fn update(&mut self, now: Instant, queued: usize) {
        let is_full = queued >= STANDING_BYTES;
        let (state, time) = match self.state {
            State::Sending { was_full: true } if is_full => {
                self.count += 1;
                (State::Draining { bytes: queued }, STALL_TIMEOUT)
            }
            State::Sending { .. } => (State::Sending { was_full: is_full }, CHECK_INTERVAL),
            State::Draining { .. } if queued == 0 => (State::Gap, GAP),
            State::Draining { bytes } if queued < bytes => {
                (State::Draining { bytes: queued }, STALL_TIMEOUT)
            }
            State::Draining { .. } if now < self.until => return,
            State::Draining { .. } | State::Gap => {
                (State::Sending { was_full: false }, CHECK_INTERVAL)
            }
        };
        (self.state, self.until) = (state, now + time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether sending is paused after each reading, given as microseconds and bytes.
    fn pauses(readings: &[(u64, usize)]) -> Vec<bool> {
        let start = Instant::now();
        let mut pause = TransmitPause::new(start);
        let read = |&(micros, queued): &(u64, usize)| {
            let now = start + Duration::from_micros(micros);
            if pause.is_due(now) {
                pause.update(now, queued);
            }
            pause.is_on()
        };
        readings.iter().map(read).collect()
    }

    #[test]
    fn a_standing_queue_is_left_to_empty_however_slow_the_link() {
        let full = [(0, 500_000), (10_000, 500_000)];
        let draining = [(50_000, 300_000), (90_000, 100_000), (130_000, 0)];
        let gap = [(130_040, 0), (130_050, 0)];
        assert_eq!(
            pauses(&[&full[..], &draining, &gap].concat()),
            [false, true, true, true, true, true, false]
        );
    }

    #[test]
    fn a_burst_or_a_short_queue_causes_no_pause() {
        let readings = [
            (0, 500_000),
            (5000, 500_000),
            (10_000, 9000),
            (20_000, 500_000),
        ];
        assert_eq!(pauses(&readings), [false; 4]);
    }

    #[test]
    fn a_device_that_keeps_its_frames_does_not_stop_sending() {
        let readings = [0, 10_000, 59_000, 60_000].map(|time| (time, 40_000));
        assert_eq!(pauses(&readings), [false, true, true, false]);
    }
}
