//! One direction of a link: random loss, then a tail-drop bottleneck, then a fixed delay. A
//! frame may also be marked, or held back.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::random::Random;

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
    /// The chance that a frame takes half as long again, and is overtaken.
    pub reordering: f64,
    /// The chance that an ECN-capable IPv4 packet is marked.
    pub marking: f64,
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
    pub marked: u64,
    /// The time that all frames together have waited at the bottleneck.
    pub queued_for: Duration,
}

#[derive(Debug)]
pub(super) struct Path {
    pub impairment: Impairment,
    pub counts: LinkCounts,
    pub random: Random,
    /// When the bottleneck will have sent all that it has accepted.
    busy_until: Option<Instant>,
    in_flight: VecDeque<(Instant, Vec<u8>)>,
    bytes_in_flight: usize,
}

impl Path {
    pub fn new(impairment: Impairment) -> Self {
        Self {
            impairment,
            counts: LinkCounts::default(),
            random: Random::unseeded(),
            busy_until: None,
            in_flight: VecDeque::new(),
            bytes_in_flight: 0,
        }
    }

    pub fn admit(&mut self, frame: &[u8], now: Instant) {
        let [loss, reordering, marking] = self.random.draw(frame);
        if loss < self.impairment.loss && !finds_neighbours(frame) {
            self.counts.lost += 1;
            return;
        }
        let Some(sent) = self.cross_bottleneck(frame.len(), now) else {
            self.counts.overflowed += 1;
            return;
        };
        self.bytes_in_flight += frame.len();
        let mut frame = frame.to_vec();
        if marking < self.impairment.marking && mark(&mut frame) {
            self.counts.marked += 1;
        }
        let Impairment { delay, .. } = self.impairment;
        let due = sent + delay + delay / 2 * u32::from(reordering < self.impairment.reordering);
        let place = self.in_flight.partition_point(|(other, _)| *other <= due);
        self.in_flight.insert(place, (due, frame));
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
        self.counts.queued_for += start - now;
        self.busy_until = Some(start + time_for(length as u64));
        self.busy_until
    }
}

/// Sets Congestion Experienced, if the packet allows it (RFC 3168 §5).
fn mark(frame: &mut [u8]) -> bool {
    let Some([0x08, 0x00, _, class, .., high, low]) = frame.get_mut(12..26) else {
        return false;
    };
    if !matches!(*class & 3, 1 | 2) {
        return false;
    }
    // RFC 1624 §3.
    let sum = u32::from(!u16::from_be_bytes([*high, *low])) + u32::from(!*class & 3);
    [*high, *low] = (!((sum & 0xffff) + (sum >> 16)) as u16).to_be_bytes();
    *class |= 3;
    true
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
