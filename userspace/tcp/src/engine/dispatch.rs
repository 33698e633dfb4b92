//! From a batch of frames to the entries that they belong to.

use arrayvec::ArrayVec;
use shunt_wire::{IcmpError, Packet, Segment, parse};

use super::Engine;
use crate::store::Entry;
use crate::tcb::Tcb;
use crate::{Application, Counter, Discard, Instant};

/// Frames that are parsed and prefetched together.
const BATCH: usize = 32;
/// With fewer connections than this, they stay in the cache and prefetching only costs.
const PREFETCH_FROM: usize = 512;

struct Arrival<'a> {
    frame: &'a [u8],
    packet: Packet<'a>,
    hash: u32,
}

impl Engine {
    /// Takes a batch of Ethernet frames. One that belongs to another worker goes to `stray`.
    /// Nothing is sent until [`Self::poll`], so one ACK covers the batch (RFC 9293 MUST-59).
    #[inline]
    pub fn receive<'f>(
        &mut self,
        frames: impl IntoIterator<Item = &'f [u8]>,
        now: Instant,
        app: &mut impl Application,
        mut stray: impl FnMut(u8, &[u8]),
    ) {
        self.receive_all(frames.into_iter(), now, app, Some(&mut stray));
    }

    /// Takes a frame from another worker. It is never handed on, so it cannot circle.
    pub fn receive_handed_over(&mut self, frame: &[u8], now: Instant, app: &mut impl Application) {
        self.receive_all([frame].into_iter(), now, app, None);
    }

    #[inline]
    fn receive_all<'f>(
        &mut self,
        mut frames: impl Iterator<Item = &'f [u8]>,
        now: Instant,
        app: &mut impl Application,
        mut stray: Option<Stray<'_>>,
    ) {
        self.cx.advance(now);
        let mut batch = ArrayVec::<Arrival<'f>, BATCH>::new();
        loop {
            for frame in frames.by_ref() {
                match parse(frame, self.cx.link.checksums) {
                    Ok(packet) => batch.push(Arrival {
                        frame,
                        hash: self.table.hash(packet.flow()),
                        packet,
                    }),
                    Err(error) => self.cx.counters.discard(error.into()),
                }
                if batch.is_full() {
                    break;
                }
            }
            if batch.len() > 1 && self.connections.slab.len() >= PREFETCH_FROM {
                self.prefetch(&batch);
            }
            for arrival in &batch {
                if let Err(reason) = self.dispatch(arrival, app, &mut stray) {
                    self.cx.counters.discard(reason);
                }
            }
            if !batch.is_full() {
                return;
            }
            batch.clear();
        }
    }

    /// Follows each pointer for the whole batch before the next, so that the misses overlap.
    #[inline(never)]
    fn prefetch(&self, batch: &[Arrival<'_>]) {
        batch
            .iter()
            .for_each(|arrival| self.table.prefetch(arrival.hash));
        let mut tcbs = ArrayVec::<&Tcb, BATCH>::new();
        for arrival in batch {
            if let Some(Entry::Connection(index)) = self.table.find(arrival.hash, |_| true) {
                tcbs.push(&self.connections.slab[index]);
                shunt_wire::prefetch(&self.connections.slab[index]);
            }
        }
        tcbs.iter().for_each(|tcb| tcb.prefetch_flight());
        tcbs.iter().for_each(|tcb| tcb.prefetch_buffers());
    }

    #[inline(always)]
    fn dispatch(
        &mut self,
        arrival: &Arrival<'_>,
        app: &mut impl Application,
        stray: &mut Option<Stray<'_>>,
    ) -> Result<(), Discard> {
        if let Packet::Tcp(segment) = &arrival.packet
            && let Some(Entry::Connection(index)) = self.find(arrival.hash, &segment.flow)
            && !self.connections.slab[index].state.is_over()
        {
            self.cx.counters.count(Counter::SegmentsIn);
            self.make_ready(index);
            return self.connections.slab[index].on_segment(segment, &mut self.cx, app);
        }
        self.dispatch_other(arrival, app, stray)
    }

    #[inline(never)]
    fn dispatch_other(
        &mut self,
        arrival: &Arrival<'_>,
        app: &mut impl Application,
        stray: &mut Option<Stray<'_>>,
    ) -> Result<(), Discard> {
        let (flow, hash) = (arrival.packet.flow(), arrival.hash);
        let mut entry = self.find(hash, flow);
        if let Some(Entry::Connection(index)) = entry
            && self.connections.slab[index].state.is_over()
        {
            self.retire(index);
            entry = self.find(hash, flow);
        }
        if entry.is_none()
            && let (Some(stray), Some(directory)) = (stray, &self.directory)
            && let Some(owner) = directory.owner(flow)
        {
            self.cx.counters.count(Counter::HandedOver);
            stray(owner, arrival.frame);
            return Ok(());
        }
        let segment = match &arrival.packet {
            Packet::Tcp(segment) => segment,
            Packet::Icmp(error) => return self.on_icmp(entry, error),
        };
        self.cx.counters.count(Counter::SegmentsIn);
        match entry {
            Some(Entry::Connection(index)) => self.deliver(index, segment, app),
            Some(Entry::HalfOpen(index)) => self.on_half_open(index, segment, hash, app),
            Some(Entry::TimeWait(index)) => self.on_time_wait(index, segment, hash, app),
            None => self.on_no_connection(segment, hash, None, app),
        }
    }

    /// One copy of the state machine for all the paths that are not the fast one.
    #[inline(never)]
    pub(super) fn deliver(
        &mut self,
        index: u32,
        segment: &Segment<'_>,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        self.make_ready(index);
        self.connections.slab[index].on_segment(segment, &mut self.cx, app)
    }

    fn on_icmp(&mut self, entry: Option<Entry>, error: &IcmpError) -> Result<(), Discard> {
        let Some(Entry::Connection(index)) = entry else {
            return Err(Discard::BadIcmp);
        };
        self.make_ready(index);
        self.connections.slab[index].on_icmp(error, &mut self.cx)
    }
}

type Stray<'a> = &'a mut dyn FnMut(u8, &[u8]);
