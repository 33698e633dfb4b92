//! One direction of a path: a bottleneck queue, a delay and impairments. Times are microseconds.

use fastrand::Rng;
use shunt_wire::checksum;

use super::Counts;
use crate::frames::ETHERNET_HEADER;

/// What holds for the whole run.
#[derive(Clone, Debug)]
pub(super) struct Shape {
    pub delay: u64,
    pub bits_per_second: u64,
    pub queue_bytes: u64,
    /// Whether a queue over a third full marks ECN-capable packets.
    pub marks_congestion: bool,
}

/// The chances for each frame, in thousandths, until the impairments end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Impairments {
    pub loss: u32,
    /// Of starting to lose everything. Each lost frame ends the burst one time in five.
    pub burst: u32,
    pub reordering: u32,
    pub duplication: u32,
    pub corruption: u32,
    /// The most that a reordered frame or a duplicate is held back.
    pub max_extra_delay: u64,
}

pub(super) struct Link {
    pub shape: Shape,
    pub impairments: Impairments,
    rng: Rng,
    busy_until: u64,
    in_burst: bool,
    /// So that a test can tell that each impairment took place.
    pub counts: Counts,
}

impl Link {
    pub(super) fn new(shape: Shape, impairments: Impairments, rng: Rng) -> Self {
        Self {
            shape,
            impairments,
            rng,
            busy_until: 0,
            in_burst: false,
            counts: Counts::new(),
        }
    }

    /// The copies of `frame` that reach the far end, and when each does.
    pub(super) fn carry(&mut self, mut frame: Vec<u8>, now: u64) -> [Option<(u64, Vec<u8>)>; 2] {
        let departure = if self.loses() {
            None
        } else {
            self.enqueue(&mut frame, now)
        };
        let Some(departure) = departure else {
            return [None, None];
        };
        let mut arrival = departure + self.shape.delay;
        let duplicate = self
            .happens(self.impairments.duplication, "network_duplication")
            .then(|| {
                (
                    arrival + self.rng.u64(..=self.impairments.max_extra_delay),
                    frame.clone(),
                )
            });
        if self.happens(self.impairments.reordering, "network_reordering") {
            arrival += self.rng.u64(..=self.impairments.max_extra_delay);
        }
        if self.happens(self.impairments.corruption, "network_corruption") {
            self.flip_a_bit(&mut frame);
        }
        [Some((arrival, frame)), duplicate]
    }

    /// How long a frame that enters now waits at the bottleneck.
    pub(super) fn queueing_delay(&self, now: u64) -> u64 {
        self.busy_until.saturating_sub(now)
    }

    fn happens(&mut self, thousandths: u32, counter: &'static str) -> bool {
        let happens = thousandths > 0 && self.rng.u32(..1000) < thousandths;
        if happens {
            *self.counts.entry(counter).or_default() += 1;
        }
        happens
    }

    fn loses(&mut self) -> bool {
        let chance = match self.impairments.burst {
            1.. if self.in_burst => 800,
            chance => chance,
        };
        self.in_burst = self.happens(chance, "network_burst_loss");
        self.in_burst || self.happens(self.impairments.loss, "network_loss")
    }

    /// When the frame leaves the bottleneck, unless the queue is full.
    fn enqueue(&mut self, frame: &mut [u8], now: u64) -> Option<u64> {
        let bytes_per_second = self.shape.bits_per_second / 8;
        let backlog = self.queueing_delay(now) * bytes_per_second / 1_000_000;
        if backlog > self.shape.queue_bytes {
            *self.counts.entry("network_queue_overflow").or_default() += 1;
            return None;
        }
        if self.shape.marks_congestion && backlog > self.shape.queue_bytes / 3 && mark(frame) {
            *self.counts.entry("network_marks").or_default() += 1;
        }
        self.busy_until =
            self.busy_until.max(now) + frame.len() as u64 * 1_000_000 / bytes_per_second;
        Some(self.busy_until)
    }

    /// One bit under a checksum, because no TCP can promise to notice more. IPv6 leaves the first
    /// eight bytes of its header to the link's own check.
    fn flip_a_bit(&mut self, frame: &mut [u8]) {
        let packet = &mut frame[ETHERNET_HEADER..];
        let first = if is_v4(packet) { 0 } else { 8 };
        packet[self.rng.usize(first..packet.len())] ^= 1 << self.rng.u8(..8);
    }
}

fn is_v4(packet: &[u8]) -> bool {
    packet[0] >> 4 == 4
}

/// Sets Congestion Experienced, if the packet is ECN-capable (RFC 3168 §5).
fn mark(frame: &mut [u8]) -> bool {
    let packet = &mut frame[ETHERNET_HEADER..];
    let field = if is_v4(packet) { 0x03 } else { 0x30 };
    if packet[1] & field == 0 {
        return false;
    }
    packet[1] |= field;
    if is_v4(packet) {
        packet[10..12].fill(0);
        let sum = !checksum::fold(checksum::sum(&packet[..20]));
        packet[10..12].copy_from_slice(&sum.to_ne_bytes());
    }
    true
}
