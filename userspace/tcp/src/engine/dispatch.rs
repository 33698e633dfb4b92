//! From a batch of frames to the entries that they belong to.

use arrayvec::ArrayVec;
use shunt_wire::{Checksums, FlowKey, IcmpError, Packet, PredictedSegment, Segment, parse};

use super::Engine;
use crate::store::Entry;

use crate::{Application, Counter, Discard, Instant};

/// Frames that are verified and prefetched together.
const BATCH: usize = 64;
/// How many frames ahead a connection is prefetched.
const LEAD: usize = 4;
/// With fewer connections than this, they stay in the cache and staging a batch only costs.
const PREFETCH_FROM: usize = 2048;

type HandOff<'a> = &'a mut dyn FnMut(u8, &[u8]);

/// A predicted segment and its flow's hash.
type HashedSegment<'a> = (PredictedSegment<'a>, u32);

impl Engine {
    /// Takes a batch of Ethernet frames. One that belongs to another worker goes to `hand_off`.
    /// Nothing is sent until [`Self::poll`], so one ACK covers the batch (RFC 9293 MUST-59).
    #[inline]
    pub fn receive<'f>(
        &mut self,
        frames: impl IntoIterator<Item = &'f [u8]>,
        now: Instant,
        app: &mut impl Application,
        mut hand_off: impl FnMut(u8, &[u8]),
    ) {
        self.cx.advance(now);
        if self.connections.slab.slots().len() >= PREFETCH_FROM {
            return self.receive_in_stages(frames.into_iter(), app, &mut hand_off);
        }
        for frame in frames {
            self.dispatch(frame, self.read_predicted(frame), app, &mut hand_off);
        }
    }

    /// Takes a frame from another worker. It is never handed on, so it cannot circle.
    pub fn receive_handed_over(&mut self, frame: &[u8], now: Instant, app: &mut impl Application) {
        self.cx.advance(now);
        self.dispatch_any(frame, self.cx.link.checksums, app, None);
    }

    #[inline(always)]
    fn read_predicted<'f>(&self, frame: &'f [u8]) -> Option<HashedSegment<'f>> {
        let segment = PredictedSegment::read(frame, self.cx.link.checksums)?;
        Some((
            segment,
            segment.with_flow(
                #[inline(always)]
                |flow| self.table.hash(flow),
            ),
        ))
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
        let mut batch = ArrayVec::<(&[u8], Option<HashedSegment<'_>>), BATCH>::new();
        loop {
            for frame in frames.by_ref().take(BATCH) {
                // Frames that have waited behind so many connections are cold too.
                (frame.iter().step_by(64).take(2)).for_each(shunt_memory::prefetch);
                batch.push((frame, None));
            }
            for (frame, predicted) in &mut batch {
                *predicted = self.read_predicted(frame);
            }
            let hashes = batch
                .iter()
                .filter_map(|(_, predicted)| predicted.as_ref().map(|(_, hash)| *hash));
            let likely = self.touch_pages(hashes);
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

    /// Returns the connections that the hashes most likely stand for.
    #[inline(always)]
    fn touch_pages(&self, hashes: impl Iterator<Item = u32> + Clone) -> ArrayVec<u32, BATCH> {
        hashes.clone().for_each(|hash| self.table.prefetch(hash));
        let likely: ArrayVec<u32, BATCH> = hashes
            .filter_map(|hash| self.table.find_connection(hash, |_| true))
            .collect();
        self.connections.touch_pages(&likely);
        likely
    }

    #[inline(always)]
    fn dispatch(
        &mut self,
        frame: &[u8],
        predicted: Option<HashedSegment<'_>>,
        app: &mut impl Application,
        hand_off: HandOff<'_>,
    ) {
        let Some((segment, hash)) = predicted else {
            return self.dispatch_any(frame, self.cx.link.checksums, app, Some(hand_off));
        };
        let slab = &mut self.connections.slab;
        let found = segment.with_flow(
            #[inline(always)]
            |flow| {
                self.table.find_connection(
                    hash,
                    #[inline(always)]
                    |index| slab[index].flow == *flow,
                )
            },
        );
        if let Some(index) = found
            && let tcb = &mut slab[index]
            && let Some(outcome) = tcb.on_predicted(&segment, &mut self.cx, app)
        {
            self.ready.add(tcb);
            self.cx.counters.count(Counter::SegmentsIn);
            return outcome.unwrap_or_else(|reason| self.cx.counters.discard(reason));
        }
        self.dispatch_any(frame, Checksums::AlreadyVerified, app, Some(hand_off));
    }

    #[inline(never)]
    fn dispatch_any(
        &mut self,
        frame: &[u8],
        checksums: Checksums,
        app: &mut impl Application,
        hand_off: Option<HandOff<'_>>,
    ) {
        let outcome = match &parse(frame, checksums) {
            Ok(Packet::Tcp(segment)) => self.on_segment(frame, segment, app, hand_off),
            Ok(Packet::Icmp(error)) => self.on_icmp(frame, error, hand_off),
            Err(error) => Err((*error).into()),
        };
        outcome.unwrap_or_else(|reason| self.cx.counters.discard(reason));
    }

    #[inline(always)]
    fn on_segment(
        &mut self,
        frame: &[u8],
        segment: &Segment<'_>,
        app: &mut impl Application,
        hand_off: Option<HandOff<'_>>,
    ) -> Result<(), Discard> {
        let hash = self.table.hash(&segment.flow);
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
