//! A worker's packet I/O: where frames come in and go out.

pub(crate) mod frame_channel;
pub(crate) mod offload;
pub(crate) mod old_processes;
mod packet_socket;
pub(crate) mod queues;
pub(crate) mod routes;

use std::io;
use std::os::fd::RawFd;

use shunt_tcp::{Egress, Offload, Route};
use shunt_wire::{FlowKey, LargeSegment};
use shunt_xsk::Flush;

use self::frame_channel::{FrameChannel, Kind};
use self::offload::Offloader;
use self::old_processes::OldProcessChannels;
use self::queues::Queues;
use self::routes::Routes;
use super::observers::{self, Observer};
use crate::Direction;

pub(crate) struct PacketIo {
    pub(crate) queues: Queues,
    pub(crate) routes: Routes,
    pub(crate) offloader: Offloader,
    pub(crate) observers: Vec<Observer>,
    pub(crate) old_processes: OldProcessChannels,
    /// Stands in for the queues once another process has them.
    pub(crate) new_process: Option<FrameChannel>,
}

impl PacketIo {
    /// Those that are readable while frames wait.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let new_process = self.new_process.as_ref().and_then(FrameChannel::descriptor);
        let frame_channels = self.old_processes.descriptors().chain(new_process);
        self.queues.descriptors().chain(frame_channels)
    }

    /// Ends a turn's sending.
    #[inline]
    pub(super) fn flush(&mut self) -> io::Result<Flush> {
        let turn = std::mem::take(&mut self.offloader.turn);
        Ok(match self.flush_ring()? {
            Flush::Idle if turn.has_sent => Flush::Sent,
            flush => flush,
        })
    }

    #[inline]
    fn flush_ring(&mut self) -> io::Result<Flush> {
        if !self.observers.is_empty()
            && let Some(sender) = self.queues.sender()
        {
            sender.show_staged(|frame| observers::show(&self.observers, Direction::Sent, frame));
        }
        self.queues.flush()
    }

    /// Whether the device has finished with every frame, after a flush. A flush that fails here
    /// fails again at the end of the turn.
    fn empty_ring(&mut self) -> bool {
        let is_empty = !self.offloader.turn.ring_is_busy
            && self.flush_ring().is_ok()
            && (self.queues.sender()).is_some_and(|ring| ring.counters().frames_in_flight == 0);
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
        match self.queues.sender() {
            Some(ring) => ring.frame(),
            None => self.new_process.as_mut()?.room(),
        }
    }

    #[inline(always)]
    fn commit(&mut self, len: usize) {
        if let Some(sender) = self.queues.sender() {
            sender.commit(len);
        } else if let Some(new_process) = &mut self.new_process {
            new_process.commit(Kind::Send, len);
        }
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
        if self.queues.sender().is_none() || follows_frames && !self.empty_ring() {
            return Offload::Refused;
        }
        let outcome = self.offloader.send(segment, text.clone());
        if outcome == Offload::Sent && !self.observers.is_empty() {
            segment.cut(text, |frame| {
                observers::show(&self.observers, Direction::Sent, frame)
            });
        }
        outcome
    }

    fn has_sent_offloaded(&mut self) -> bool {
        self.offloader.has_sent_all()
    }
}
