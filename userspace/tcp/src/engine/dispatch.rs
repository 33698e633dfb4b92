//! From a batch of frames to the entries that they belong to.

use std::mem::replace;

use arrayvec::ArrayVec;
use shunt_wire::{Flags, FlowKey, IcmpError, Packet, PredictedSegment, Segment, parse, peek_flow};

use super::Engine;
use crate::store::Entry;

use crate::{Application, Counter, Discard, Instant};

/// Frames that are verified and prefetched together.
const BATCH: usize = 64;
/// How many frames ahead a connection is prefetched.
const LEAD: usize = 4;
/// With fewer connections than this, they stay in the cache and staging a batch only costs.
const MANY_CONNECTIONS: usize = 2048;

type HandOff<'a> = &'a mut dyn FnMut(u8, &[u8]);

impl Engine {
    /// Takes a batch of Ethernet frames. One that belongs to another worker goes to `hand_off`.
    /// Nothing is sent until [`Self::poll`], so one ACK covers the batch (RFC 9293 MUST-59).
    #[inline]
    pub fn receive<'f>(
        &mut self,
        frames: impl IntoIterator<Item = &'f [u8], IntoIter: Clone>,
        now: Instant,
        app: &mut impl Application,
        mut hand_off: impl FnMut(u8, &[u8]),
    ) {
        self.cx.advance(now);
        let mut frames = frames.into_iter();
        if self.cx.clients.take_expects_handshakes() {
            self.prefetch_clients(frames.clone());
        }
        if self.has_many_connections() {
            return self.receive_in_stages(frames, app, &mut hand_off);
        }
        // TIME-WAIT fills the table of a server with few connections. A SYN's slot is then cold.
        let mut has_looked_ahead = false;
        while let Some(frame) = frames.next() {
            let predicted = PredictedSegment::read(frame, self.cx.link.checksums);
            if predicted.is_none() && self.table.is_large() && !replace(&mut has_looked_ahead, true)
            {
                self.prefetch_syns(frames.clone());
            }
            self.dispatch(frame, predicted, app, &mut hand_off);
        }
    }

    #[inline]
    pub(super) fn has_many_connections(&self) -> bool {
        self.connections.slab.slots().len() >= MANY_CONNECTIONS
    }

    #[inline(never)]
    fn prefetch_syns<'f>(&self, frames: impl Iterator<Item = &'f [u8]>) {
        for frame in frames {
            peek_flow(
                frame,
                |flags| flags.has(Flags::SYN),
                #[inline(always)]
                |flow| self.table.prefetch(self.table.hash(flow)),
            );
        }
    }

    /// A bare ACK may complete a handshake, which its client's entry must allow.
    #[inline(never)]
    fn prefetch_clients<'f>(&self, frames: impl Iterator<Item = &'f [u8]>) {
        let Some(table) = &self.cx.clients.table else {
            return;
        };
        let mut buckets = ArrayVec::<usize, BATCH>::new();
        for frame in frames.take(BATCH) {
            peek_flow(
                frame,
                |flags| flags == Flags::ACK,
                #[inline(always)]
                |flow| buckets.push(table.bucket_of(&flow.remote)),
            );
        }
        // Together, so that their TLB misses overlap.
        buckets.iter().for_each(|bucket| table.prefetch(*bucket));
    }

    /// Takes a frame from another worker. It is never handed on, so it cannot circle.
    pub fn receive_handed_over(&mut self, frame: &[u8], now: Instant, app: &mut impl Application) {
        self.cx.advance(now);
        self.dispatch_any(frame, app, None);
    }

    /// A prefetch that misses the TLB holds up the instructions behind it, so only those that
    /// stand close together overlap. Each kind of page is therefore first touched for the whole
    /// batch in a tight loop. The other lines are fetched while earlier frames are served.
    #[inline(never)]
    fn receive_in_stages<'f>(
        &mut self,
        mut frames: impl Iterator<Item = &'f [u8]>,
        app: &mut impl Application,
        hand_off: HandOff<'_>,
    ) {
        let mut batch = ArrayVec::<(&[u8], Option<PredictedSegment<'_>>), BATCH>::new();
        loop {
            for frame in frames.by_ref().take(BATCH) {
                // Frames that have waited behind so many connections are cold too.
                (frame.iter().step_by(64).take(2)).for_each(shunt_memory::prefetch);
                batch.push((frame, None));
            }
            for (frame, predicted) in &mut batch {
                *predicted = PredictedSegment::read(frame, self.cx.link.checksums);
            }
            let unpredicted = batch.iter().filter(|(_, predicted)| predicted.is_none());
            self.prefetch_syns(unpredicted.map(|(frame, _)| *frame));
            let likely = self.touch_pages(batch.iter().filter_map(|(_, predicted)| *predicted));
            likely
                .iter()
                .for_each(|&index| app.prefetch(index as usize));
            let mut ahead = likely.iter();
            for &index in ahead.by_ref().take(LEAD) {
                self.connections.slab[index].prefetch();
            }
            for &(frame, predicted) in &batch {
                if let Some(&index) = ahead.next() {
                    self.connections.slab[index].prefetch();
                }
                self.dispatch(frame, predicted, app, hand_off);
            }
            if !batch.is_full() {
                return;
            }
            batch.clear();
        }
    }

    /// Returns the connections that the segments most likely belong to.
    #[inline(always)]
    fn touch_pages<'f>(
        &self,
        segments: impl Iterator<Item = PredictedSegment<'f>>,
    ) -> ArrayVec<u32, BATCH> {
        let hashes: ArrayVec<u32, BATCH> = segments
            .map(|segment| {
                segment.with_flow(
                    #[inline(always)]
                    |flow| self.table.hash(flow),
                )
            })
            .collect();
        hashes.iter().for_each(|&hash| self.table.prefetch(hash));
        let likely: ArrayVec<u32, BATCH> = (hashes.iter())
            .filter_map(|&hash| self.table.likely_connection(hash))
            .collect();
        self.connections.touch_pages(&likely);
        likely
    }

    #[inline(always)]
    fn dispatch(
        &mut self,
        frame: &[u8],
        predicted: Option<PredictedSegment<'_>>,
        app: &mut impl Application,
        hand_off: HandOff<'_>,
    ) {
        let Some(segment) = predicted else {
            return self.dispatch_any(frame, app, Some(hand_off));
        };
        let (hash, found) = segment.with_flow(
            #[inline(always)]
            |flow| {
                let hash = self.table.hash(flow);
                match self.table.likely_connection(hash) {
                    Some(index) if self.connections.slab[index].flow == *flow => {
                        (hash, Some(index))
                    }
                    _ => (hash, None),
                }
            },
        );
        if let Some(index) = found
            && let tcb = &mut self.connections.slab[index]
            && let Some(outcome) = tcb.on_predicted(&segment, &mut self.cx, app)
        {
            self.ready.add(tcb);
            self.cx.counters.count(Counter::SegmentsIn);
            return outcome.unwrap_or_else(|reason| self.cx.counters.discard(reason));
        }
        std::hint::cold_path();
        self.on_segment(frame, &segment.to_segment(frame), hash, app, Some(hand_off))
            .unwrap_or_else(|reason| self.cx.counters.discard(reason));
    }

    #[inline(never)]
    fn dispatch_any(
        &mut self,
        frame: &[u8],
        app: &mut impl Application,
        hand_off: Option<HandOff<'_>>,
    ) {
        let outcome = match &parse(frame, self.cx.link.checksums) {
            Ok(Packet::Tcp(segment)) => {
                let hash = self.table.hash(&segment.flow);
                self.on_segment(frame, segment, hash, app, hand_off)
            }
            Ok(Packet::Icmp(error)) => self.on_icmp(frame, error, hand_off),
            Err(error) => Err((*error).into()),
        };
        outcome.unwrap_or_else(|reason| self.cx.counters.discard(reason));
    }

    #[inline(never)]
    fn on_segment(
        &mut self,
        frame: &[u8],
        segment: &Segment<'_>,
        hash: u32,
        app: &mut impl Application,
        hand_off: Option<HandOff<'_>>,
    ) -> Result<(), Discard> {
        let entry = self.find_live(hash, &segment.flow);
        if entry.is_none() && self.hands_off(frame, &segment.flow, hand_off) {
            return Ok(());
        }
        self.cx.counters.count(Counter::SegmentsIn);
        self.cx.config.md5_keys.check(frame, segment)?;
        match entry {
            Some(Entry::Connection(index)) => {
                self.make_ready(index);
                self.connections.slab[index].on_segment(segment, &mut self.cx, app)
            }
            Some(Entry::HalfOpen(index)) => self.on_half_open(index, segment, hash, app),
            Some(Entry::TimeWait(index)) => self.on_time_wait(index, segment, hash, app),
            None => self.on_no_connection(segment, hash, None, app),
        }
    }

    #[cold]
    fn on_icmp(
        &mut self,
        frame: &[u8],
        error: &IcmpError,
        hand_off: Option<HandOff<'_>>,
    ) -> Result<(), Discard> {
        match self.find_live(self.table.hash(&error.flow), &error.flow) {
            Some(Entry::Connection(index)) => {
                self.make_ready(index);
                self.connections.slab[index].on_icmp(error, &mut self.cx)
            }
            Some(Entry::HalfOpen(index)) => self.on_half_open_icmp(index, error),
            None if self.hands_off(frame, &error.flow, hand_off) => Ok(()),
            Some(Entry::TimeWait(_)) | None => Err(Discard::BadIcmp),
        }
    }

    /// A connection that ended earlier in this batch gives up its place first.
    #[inline(always)]
    fn find_live(&mut self, hash: u32, flow: &FlowKey) -> Option<Entry> {
        match self.find(hash, flow)? {
            Entry::Connection(index) if self.connections.slab[index].state.is_over() => {
                std::hint::cold_path();
                self.retire(index);
                self.find(hash, flow)
            }
            entry => Some(entry),
        }
    }

    /// Passes the frame on if another worker owns its flow.
    fn hands_off(&mut self, frame: &[u8], flow: &FlowKey, hand_off: Option<HandOff<'_>>) -> bool {
        let (Some(hand_off), Some(directory)) = (hand_off, &self.directory) else {
            return false;
        };
        let Some(owner) = directory.owner(flow) else {
            return false;
        };
        self.cx.counters.count(Counter::HandedOver);
        hand_off(owner, frame);
        true
    }
}
