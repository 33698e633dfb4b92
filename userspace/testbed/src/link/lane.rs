//! One direction of a link: random loss, then a tail-drop bottleneck, then a fixed delay.

use std::collections::VecDeque;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, RandomState};
use std::time::{Duration, Instant};

/// Bounds the memory of a link that has a delay but no rate limit.
const MAX_BYTES_IN_FLIGHT: usize = 256 << 20;
/// The bottleneck's queue holds at least this much, so that a first flight fits.
const MIN_QUEUE_BYTES: u64 = 64 << 10;

/// What a link does to each direction. The default does nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impairment {
    /// One way: half of the round trip.
    pub delay: Duration,
    /// The chance, from 0 to 1, that a frame is lost. ARP and neighbour discovery are spared.
    pub loss: f64,
    /// The bottleneck's rate, counting Ethernet headers but no framing.
    pub bits_per_second: Option<u64>,
    /// The bottleneck's queue. By default, one round trip at its rate.
    pub queue_bytes: Option<u64>,
}

/// What became of the frames that entered one direction of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkCounts {
    pub delivered: u64,
    /// Lost at random.
    pub lost: u64,
    /// Dropped at a full queue.
    pub overflowed: u64,
}

#[derive(Debug)]
pub(super) struct Lane {
    pub impairment: Impairment,
    pub counts: LinkCounts,
    random: u64,
    /// When the bottleneck will have sent all that it has accepted.
    busy_until: Option<Instant>,
    in_flight: VecDeque<(Instant, Vec<u8>)>,
    bytes_in_flight: usize,
}

impl Lane {
    pub fn new(impairment: Impairment) -> Self {
        Self {
            impairment,
            counts: LinkCounts::default(),
            // Differs from link to link, so that repeated runs are independent samples.
            random: RandomState::new().hash_one(()),
            busy_until: None,
            in_flight: VecDeque::new(),
            bytes_in_flight: 0,
        }
    }

    pub fn reseed(&mut self, seed: u64, direction: &str) {
        self.random = BuildHasherDefault::<DefaultHasher>::new().hash_one((seed, direction));
    }

    pub fn admit(&mut self, frame: &[u8], now: Instant) {
        if self.next_random() < self.impairment.loss && !finds_neighbours(frame) {
            self.counts.lost += 1;
            return;
        }
        let Some(sent) = self.cross_bottleneck(frame.len(), now) else {
            self.counts.overflowed += 1;
            return;
        };
        self.bytes_in_flight += frame.len();
        let due = sent + self.impairment.delay;
        self.in_flight.push_back((due, frame.to_vec()));
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.in_flight.front().map(|&(due, _)| due)
    }

    pub fn take_due(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (_, frame) = self.in_flight.pop_front_if(|(due, _)| *due <= now)?;
        self.bytes_in_flight -= frame.len();
        self.counts.delivered += 1;
        Some(frame)
    }

    /// When the frame's last bit leaves the bottleneck, or `None` if there is no room for it.
    fn cross_bottleneck(&mut self, length: usize, now: Instant) -> Option<Instant> {
        if self.bytes_in_flight + length > MAX_BYTES_IN_FLIGHT {
            return None;
        }
        let Some(rate) = self.impairment.bits_per_second else {
            return Some(now);
        };
        let time_for =
            |bytes: u64| Duration::from_secs_f64(bytes as f64 * 8.0 / rate.max(1) as f64);
        let longest_wait = match self.impairment.queue_bytes {
            Some(bytes) => time_for(bytes),
            None => time_for(MIN_QUEUE_BYTES).max(2 * self.impairment.delay),
        };
        let start = self.busy_until.map_or(now, |busy| busy.max(now));
        if start - now > longest_wait {
            return None;
        }
        self.busy_until = Some(start + time_for(length as u64));
        self.busy_until
    }

    /// Uniform from 0 up to but not including 1, from the top bits of a 64-bit congruential generator.
    fn next_random(&mut self) -> f64 {
        self.random = (self.random.wrapping_mul(6_364_136_223_846_793_005)).wrapping_add(1);
        (self.random >> 32) as f64 / (1u64 << 32) as f64
    }
}

/// Losing one of these stalls a host for a second, which says nothing about its TCP.
fn finds_neighbours(frame: &[u8]) -> bool {
    const ICMPV6: u8 = 58;
    match frame.get(12..14) {
        Some([0x08, 0x06]) => true,
        Some([0x86, 0xdd]) => {
            frame.get(20) == Some(&ICMPV6) && matches!(frame.get(54), Some(135 | 136))
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests;
