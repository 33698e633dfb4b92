//! A worker's packet I/O: where frames come in and go out.

pub(crate) mod forwarder;
pub(crate) mod offload;
mod packet_socket;
pub(crate) mod pause;
pub(crate) mod queues;
pub(crate) mod routes;

use std::io;
use std::os::fd::RawFd;
use std::time::Instant;

use shunt_tcp::{Egress, Offload, Route};
use shunt_wire::{FlowKey, LargeSegment};
use shunt_xsk::{Flush, Transmitter};

use self::forwarder::Forwarder;
use self::offload::Offloader;
use self::pause::TransmitPause;
use self::queues::Queues;
use self::routes::Routes;
use super::observers::{self, Observer};
use crate::{Direction, Metrics};

/// What a worker must know of the device through which it sends.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct TransmitPath {
    /// The device's index, if it is given large segments.
    pub(crate) offload_device: Option<u32>,
    /// Large segments and the ring's frames enter the same hardware queue, and so keep their order.
    pub(crate) is_one_queue: bool,
    /// The kernel's own frames wait behind ours.
    pub(crate) is_shared_with_kernel: bool,
}

pub(crate) struct PacketIo {
    pub(crate) queues: Queues,
    pub(crate) routes: Routes,
    pub(crate) offloader: Offloader,
    pub(in crate::worker) path: TransmitPath,
    pub(in crate::worker) pause: TransmitPause,
    pub(crate) observers: Vec<Observer>,
    /// Only during a hot restart.
    pub(crate) forwarder: Option<Box<dyn Forwarder>>,
}

impl PacketIo {
    /// Those that are readable while frames wait.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let frame_channels = self.forwarder.iter().flat_map(|it| it.descriptors());
        self.queues.descriptors().chain(frame_channels)
    }

    pub(crate) fn set_path(&mut self, path: TransmitPath) {
        self.path = path;
        self.offloader.send_through(path.offload_device);
    }

    /// For a worker's last frames on its queues, which a pause would keep back for good.
    pub(super) fn stop_pausing(&mut self) {
        self.path.is_shared_with_kernel = false;
        self.pause.end();
        // An error comes again with the next flush, if there is one.
        let _ = self.flush_ring();
    }

    pub(super) fn add_metrics(&mut self, metrics: &mut Metrics) {
        self.queues.add_metrics(metrics);
        self.offloader.add_metrics(metrics);
        metrics.counter("ring", "tx_pauses", self.pause.count);
    }

    /// Ends a turn's sending.
    #[inline]
    pub(super) fn flush(&mut self, now: Instant) -> io::Result<Flush> {
        let turn = std::mem::take(&mut self.offloader.turn);
        if self.pause.is_due(now) {
            self.update_pause(now);
        }
        if self.pause.is_on() {
            return Ok(match self.queues.flush(Transmitter::flush_backlog)? {
                Flush::Idle | Flush::Sent => Flush::Told,
                flush => flush,
            });
        }
        Ok(match self.flush_ring()? {
            Flush::Idle if turn.has_sent => Flush::Sent,
            flush => flush,
        })
    }

    #[cold]
    fn update_pause(&mut self, now: Instant) {
        let ring = (self.queues.sender()).filter(|_| self.path.is_shared_with_kernel);
        let queued = ring.map(|ring| ring.bytes_in_flight() + self.offloader.bytes_in_flight());
        self.pause.update(now, queued.unwrap_or(0));
    }

    #[inline]
    fn flush_ring(&mut self) -> io::Result<Flush> {
        if !self.observers.is_empty()
            && let Some(sender) = self.queues.sender()
        {
            sender.show_staged(|frame| observers::show(&self.observers, Direction::Sent, frame));
        }
        self.queues.flush(Transmitter::flush)
    }

    /// Whether a large segment could overtake no frame, after a flush. A flush that fails here fails
    /// again at the end of the turn.
    fn empty_ring(&mut self) -> bool {
        let is_one_queue = self.path.is_one_queue;
        // A NIC reports a frame as sent only after an interrupt, so never just after the kick.
        let ahead = |ring: &mut Transmitter| match is_one_queue {
            true => ring.counters().frames_waiting,
            false => ring.counters().frames_in_flight,
        };
        let is_empty = !self.offloader.turn.ring_is_busy
            && self.flush_ring().is_ok()
            && self.queues.sender().map(ahead) == Some(0);
        self.offloader.turn.ring_is_busy = !is_empty;
        is_empty
    }
}

impl Egress for PacketIo {
    #[inline]
    fn routing_epoch(&self) -> u16 {
        self.routes.epoch()
    }

    #[inline]
    fn route(&mut self, flow: &FlowKey) -> Route {
        self.routes.of(flow)
    }

    #[inline(always)]
    fn frame(&mut self) -> Option<&mut [u8]> {
        self.frame_for(usize::MAX)
    }

    #[inline(always)]
    fn frame_for(&mut self, len: usize) -> Option<&mut [u8]> {
        match self.queues.sender() {
            Some(ring) => ring.frame_for(len),
            None => self.forwarder.as_mut()?.room(),
        }
    }

    #[inline(always)]
    fn commit(&mut self, len: usize) {
        if let Some(sender) = self.queues.sender() {
            sender.commit(len);
        } else if let Some(forwarder) = &mut self.forwarder {
            forwarder.commit(len);
        }
    }

    #[inline]
    fn offloads_checksums(&self) -> bool {
        self.queues.offloads_checksums()
    }

    #[inline]
    fn can_offload(&self) -> bool {
        self.offloader.is_open()
    }

    fn offload<'t>(
        &mut self,
        segment: &LargeSegment<'_>,
        text: impl Iterator<Item = &'t [u8]> + Clone,
        follows_frames: bool,
    ) -> Offload {
        if self.pause.is_on() {
            return Offload::Full;
        }
        if self.queues.sender().is_none() || follows_frames && !self.empty_ring() {
            return Offload::Refused;
        }
        let ring = self.queues.sender().filter(|_| self.path.is_one_queue);
        let ring_is_sending = || ring.is_some_and(|ring| ring.counters().frames_in_flight > 0);
        let outcome = self.offloader.send(segment, text.clone(), ring_is_sending);
        if outcome == Offload::Sent && !self.observers.is_empty() {
            segment.cut(text, |frame| {
                observers::show(&self.observers, Direction::Sent, frame)
            });
        }
        outcome
    }

    fn has_sent_offloaded(&mut self) -> bool {
        self.path.is_one_queue || self.offloader.has_sent_all()
    }
}
