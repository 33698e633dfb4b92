//! The way out for large segments: when it is open, and when it gives way to the ring.

use std::time::{Duration, Instant};

use shunt_tcp::Offload;
use shunt_wire::LargeSegment;

use super::packet_socket::PacketSocket;
use crate::Metrics;

/// After each refusal in a row, the ring alone is used for twice as long.
const SHORTEST_REST: Duration = Duration::from_micros(100);
const LONGEST_REST: Duration = Duration::from_secs(10);
/// A device that loses its carrier may keep what it has. Nothing waits for that any longer.
const TIMEOUT: Duration = Duration::from_millis(250);

pub(crate) struct Offloader {
    socket: Option<PacketSocket>,
    /// The index of the device that the worker sends through, if that takes large segments.
    device: Option<u32>,
    last_sent: Instant,
    resting_until: Option<Instant>,
    next_rest: Duration,
    pub(super) turn: Turn,
    segments: u64,
    refused: u64,
    /// As they are on the wire.
    frames: u64,
    bytes: u64,
}

/// What has happened since the last flush. What was in the way is not tried again before the next.
#[derive(Default)]
pub(super) struct Turn {
    pub(super) has_sent: bool,
    pub(super) ring_is_busy: bool,
    is_full: bool,
}

impl Offloader {
    /// Call before privileges are given up.
    pub(in crate::worker) fn new(is_wanted: bool, worker: usize, now: Instant) -> Self {
        let opened = is_wanted.then(PacketSocket::open).transpose();
        if let (Err(error), 0) = (&opened, worker) {
            tracing::warn!(
                "bulk data will be sent more slowly, since a packet socket cannot be opened \
                 ({error}): allow AF_PACKET, or set segmentation-offload to off"
            );
        }
        Self {
            socket: opened.unwrap_or_default(),
            device: None,
            last_sent: now,
            resting_until: None,
            next_rest: SHORTEST_REST,
            turn: Turn::default(),
            segments: 0,
            refused: 0,
            frames: 0,
            bytes: 0,
        }
    }

    pub(super) fn send_through(&mut self, device: Option<u32>) {
        self.device = device.filter(|_| self.socket.is_some());
        (self.resting_until, self.next_rest) = (None, SHORTEST_REST);
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.device.is_some() && self.resting_until.is_none_or(|end| Instant::now() >= end)
    }

    pub(super) fn has_sent_all(&self) -> bool {
        self.last_sent.elapsed() > TIMEOUT || self.bytes_in_flight() == 0
    }

    pub(super) fn bytes_in_flight(&self) -> usize {
        self.socket
            .as_ref()
            .map_or(0, PacketSocket::bytes_in_flight)
    }

    /// `ring_is_sending` says whether the ring's frames take up room in the same queue.
    pub(super) fn send<'t>(
        &mut self,
        segment: &LargeSegment<'_>,
        text: impl Iterator<Item = &'t [u8]>,
        ring_is_sending: impl FnOnce() -> bool,
    ) -> Offload {
        let (Some(socket), Some(device)) = (&mut self.socket, self.device) else {
            return Offload::Refused;
        };
        if self.turn.is_full {
            return Offload::Full;
        }
        let error = match socket.send(device, segment, text) {
            Ok(bytes) => {
                self.on_sent(segment.frames(), bytes);
                return Offload::Sent;
            }
            Err(error) => error,
        };
        let is_full = match error.raw_os_error() {
            Some(libc::EAGAIN) => self.last_sent.elapsed() <= TIMEOUT,
            // A device says the same when it has no room as when it cannot cut this segment.
            Some(libc::ENOBUFS) => {
                !self.has_sent_all() || self.last_sent.elapsed() <= TIMEOUT && ring_is_sending()
            }
            _ => false,
        };
        if is_full {
            self.turn.is_full = true;
            return Offload::Full;
        }
        self.refused += 1;
        self.resting_until = Some(Instant::now() + self.next_rest);
        self.next_rest = LONGEST_REST.min(2 * self.next_rest);
        Offload::Refused
    }

    fn on_sent(&mut self, frames: usize, bytes: usize) {
        (self.last_sent, self.turn.has_sent) = (Instant::now(), true);
        self.frames += frames as u64;
        self.bytes += bytes as u64;
        if frames > 1 {
            self.segments += 1;
            (self.resting_until, self.next_rest) = (None, SHORTEST_REST);
        }
    }

    /// Call after the queues have added theirs.
    pub(in crate::worker) fn add_metrics(&self, metrics: &mut Metrics) {
        metrics.raise("ring", "tx_frames", self.frames);
        metrics.raise("ring", "tx_bytes", self.bytes);
        metrics.counter("ring", "tx_large_segments", self.segments);
        metrics.counter("ring", "tx_large_segments_refused", self.refused);
    }
}
