//! The receiving half: its window, when to acknowledge, and reassembly.

use shunt_wire::{Seq, SeqRange};

use crate::context::Context;
use crate::negotiation::{usable_buffer, window_field};
use crate::receive_queue::ReceiveQueue;
use crate::time::{MILLISECOND, Micros};
use crate::{Counter, Discard, Instant};

/// RFC 9293 MUST-40 allows up to half a second.
const ACK_DELAY: Micros = 40 * MILLISECOND;
/// Segments acknowledged at once while the peer's window is likely to be small.
const QUICK_ACKS: u8 = 16;
/// With this much gathered, a window of any size is worth measuring.
const MEASURING_STEP: u32 = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum AckOwed {
    No,
    Soon,
    Now,
}

pub(crate) struct Receiver {
    pub nxt: Seq,
    /// The furthest right edge that was ever advertised.
    pub edge: Seq,
    /// Last.ACK.sent.
    pub acked: Seq,
    /// RCV.BUFF. Memory is taken only for bytes that have to wait.
    pub capacity: u32,
    /// Where and when, in wrapping microseconds, the arrival rate's measurement began.
    measured_from: (Seq, u32),
    pub(super) ack_owed: AckOwed,
    pub(super) ack_at: Instant,
    quick_acks: u8,
    /// When the last ACK without data left, in wrapping milliseconds.
    bare_ack_at: u16,
    pub fin_received: bool,
    /// ECE goes on every ACK until the peer sends CWR (RFC 3168 §6.1.3).
    pub echo_congestion: bool,
    /// TS.Recent is too old to compare with, until a segment renews it (RFC 7323 §5.5).
    pub is_timestamp_expired: bool,
    pub queue: Option<Box<ReceiveQueue>>,
}

impl Receiver {
    #[inline]
    pub fn new(capacity: u32) -> Self {
        Self {
            nxt: Seq(0),
            edge: Seq(0),
            acked: Seq(0),
            capacity,
            measured_from: (Seq(0), 0),
            ack_owed: AckOwed::No,
            ack_at: Instant::NEVER,
            quick_acks: QUICK_ACKS,
            bare_ack_at: 0,
            fin_received: false,
            echo_congestion: false,
            is_timestamp_expired: false,
            queue: None,
        }
    }

    /// Takes the peer's ISN, and the window of our SYN.
    #[inline]
    pub fn synchronize(&mut self, irs: Seq, window: u16, now: Instant) {
        (self.nxt, self.acked) = (irs + 1, irs + 1);
        self.edge = self.nxt + u32::from(window);
        self.measured_from = (self.nxt, now.as_micros() as u32);
    }

    /// RCV.WND.
    #[inline]
    pub fn window(&self) -> u32 {
        self.edge.past(self.nxt)
    }

    #[inline]
    pub fn unread(&self) -> u32 {
        self.queue
            .as_ref()
            .map_or(0, |queue| queue.buffer.unread_len() as u32)
    }

    pub fn queue(&mut self, cx: &mut Context) -> &mut ReceiveQueue {
        self.queue.get_or_insert_with(|| cx.receive_queues.take())
    }

    /// The window field while nothing is unread.
    #[inline(always)]
    pub fn full_window(&self, scale: u8) -> u16 {
        window_field(self.capacity, scale)
    }

    /// The window to offer. It opens only in useful steps (RFC 9293 §3.8.6.2.2).
    #[inline(always)]
    pub fn offer(&self, scale: u8, mss: u32) -> u32 {
        let unread = self.unread();
        let free = u32::from(window_field(self.capacity.saturating_sub(unread), scale)) << scale;
        let promised = self.window();
        if free >= promised && (unread == 0 || free - promised >= mss.min(self.capacity / 2)) {
            free
        } else {
            promised >> scale << scale
        }
    }

    /// Whether reading has opened the window enough to say so in a segment of its own.
    #[inline(always)]
    pub fn has_window_update(&self, scale: u8, mss: u32) -> bool {
        let offer = self.offer(scale, mss);
        // Until data comes, the window differs from the SYN's only by its scale.
        let has_data = self.queue.is_some() || self.ack_owed != AckOwed::No;
        has_data && !self.fin_received && offer > 0 && offer / 2 >= self.window()
    }

    /// Notes that a segment with this window and the current SACK blocks is leaving.
    #[inline]
    pub(super) fn on_ack_sent(&mut self, window: u32, with_data: bool, now: Instant) {
        self.note_ack_sent(self.edge.max(self.nxt + window), with_data, now);
        if self.queue.as_mut().is_some_and(|queue| queue.on_ack_sent()) {
            self.ack_owed = AckOwed::Now;
        }
    }

    #[inline(always)]
    pub(super) fn note_ack_sent(&mut self, edge: Seq, with_data: bool, now: Instant) {
        // A reply that carries the ACK, or could have, shows ping-pong traffic. Delayed ACKs pay there.
        if with_data && (self.owes_ack() || self.follows_quick_ack(now)) {
            self.quick_acks = 0;
        } else if self.owes_ack() {
            self.quick_acks = self.quick_acks.saturating_sub(1);
            self.bare_ack_at = now.millis() as u16;
        }
        self.edge = edge;
        self.acked = self.nxt;
        (self.ack_owed, self.ack_at) = (AckOwed::No, Instant::NEVER);
    }

    /// An application on another thread replies only after the turn in which a quick ACK leaves.
    #[inline(always)]
    fn follows_quick_ack(&self, now: Instant) -> bool {
        let since = || Micros::from((now.millis() as u16).wrapping_sub(self.bare_ack_at));
        (1..QUICK_ACKS).contains(&self.quick_acks) && since() * MILLISECOND < ACK_DELAY
    }

    #[inline]
    pub fn owes_ack(&self) -> bool {
        self.ack_owed != AckOwed::No
    }

    #[inline]
    pub(super) fn owe_ack(&mut self, urgency: AckOwed) {
        self.ack_owed = self.ack_owed.max(urgency);
    }

    /// Decides about an ACK that found no data to ride on (RFC 9293 §3.8.6.3).
    #[inline]
    pub(super) fn is_ack_due(&mut self, mss: u32, now: Instant) -> bool {
        if self.ack_owed != AckOwed::Soon {
            return self.ack_owed == AckOwed::Now;
        }
        self.ack_at = self.ack_at.min(now.after(ACK_DELAY));
        self.quick_acks > 0 || self.nxt - self.acked > mss
    }

    /// No reply came in time, so this is not ping-pong traffic after all.
    pub(super) fn on_ack_timer(&mut self) {
        (self.ack_owed, self.ack_at) = (AckOwed::Now, Instant::NEVER);
        self.quick_acks = QUICK_ACKS / 4;
    }

    pub fn on_duplicate(&mut self, range: SeqRange, sack: bool, cx: &mut Context) {
        self.on_disorder();
        if sack {
            self.queue(cx).on_duplicate(range);
        }
    }

    /// The peer is repairing a loss and needs its ACKs promptly (RFC 5681 §4.2).
    fn on_disorder(&mut self) {
        self.ack_owed = AckOwed::Now;
        self.quick_acks = QUICK_ACKS;
    }

    /// Keeps text that lies within the window, and moves RCV.NXT over all that is then in order.
    pub fn store(
        &mut self,
        seq: Seq,
        text: &[u8],
        sack: bool,
        cx: &mut Context,
    ) -> Result<(), Discard> {
        let (nxt, range) = (self.nxt, SeqRange::new(seq, seq + text.len() as u32));
        if seq != nxt || self.queue.as_ref().is_some_and(|queue| queue.has_gap()) {
            self.on_disorder();
        }
        let queue = self.queue(cx);
        if seq != nxt {
            cx.counters.count(Counter::OutOfOrder);
            queue.duplicate_acks_owed = if sack {
                0
            } else {
                queue.duplicate_acks_owed.saturating_add(1)
            };
            if !queue
                .out_of_order
                .has_room_for(range, cx.config.max_out_of_order_ranges as usize)
            {
                return Err(Discard::TooManyRanges);
            }
            if !cx.buffers.is_under_half_budget() && !queue.buffer.fits((range.end - nxt) as usize)
            {
                return Err(Discard::NoBuffer);
            }
        }
        if !queue
            .buffer
            .write((seq - nxt) as usize, text, &mut cx.buffers)
        {
            return Err(Discard::NoBuffer);
        }
        if sack {
            queue.note_overlap(range);
        }
        if seq != nxt {
            queue.out_of_order.insert(range);
            (cx.buffers).recharge(&mut queue.charged, queue.out_of_order.heap_bytes());
            queue.touch(seq);
            return Ok(());
        }
        let end = queue
            .out_of_order
            .containing(range.end)
            .map_or(range.end, |joined| joined.end);
        queue.out_of_order.remove_before(end);
        queue.buffer.commit((end - nxt) as usize);
        queue.duplicate_acks_owed = 0;
        self.nxt = end;
        Ok(())
    }

    /// Notes a FIN at `seq`, if the segment had one. True when a FIN is next in order.
    pub fn reach_fin(&mut self, seq: Option<Seq>, sack: bool, cx: &mut Context) -> bool {
        let nxt = self.nxt;
        if let Some(seq) = seq.filter(|seq| *seq > nxt) {
            self.on_disorder();
            let queue = self.queue(cx);
            if queue.early_fin.replace(seq) == Some(seq) && sack {
                queue.on_duplicate(SeqRange::new(seq, seq + 1));
            }
            queue.touch(seq);
        }
        let early = self
            .queue
            .as_mut()
            .and_then(|queue| queue.early_fin.take_if(|seq| *seq <= nxt));
        let reached = seq == Some(nxt) || early == Some(nxt);
        if let Some(queue) = self.queue.as_mut().filter(|_| reached) {
            queue.out_of_order.clear();
            queue.early_fin = None;
        }
        reached
    }

    #[inline]
    pub fn has_measurement(&self) -> bool {
        self.nxt - self.measured_from.0 >= MEASURING_STEP
    }

    /// Keeps the buffer at four times what the application takes in a round trip: twice for
    /// a sender in slow start, and twice again to ride out a loss.
    pub fn grow_with_path(&mut self, rtt: Micros, cx: &Context) {
        let now = cx.now.as_micros() as u32;
        let (rtt, elapsed) = (
            rtt.max(MILLISECOND),
            Micros::from(now.wrapping_sub(self.measured_from.1)),
        );
        if elapsed < rtt {
            return;
        }
        let taken = u64::from((self.nxt - self.measured_from.0).saturating_sub(self.unread()));
        let wanted = (4 * taken * rtt / elapsed.max(rtt))
            .min(usable_buffer(cx.config.max_receive_buffer).into());
        if cx.buffers.is_under_half_budget() {
            self.capacity = self.capacity.max(wanted as u32);
        }
        self.measured_from = (self.nxt, now);
    }

    /// Gives the queue back if it has nothing to hold or report.
    #[inline]
    pub fn release_empty_queue(&mut self, cx: &mut Context) {
        if self.queue.as_ref().is_some_and(|queue| queue.is_empty()) {
            self.release_queue(cx);
        }
    }

    #[inline]
    pub fn release_queue(&mut self, cx: &mut Context) {
        if let Some(mut queue) = self.queue.take() {
            queue.buffer.clear(&mut cx.buffers);
            cx.buffers.recharge(&mut queue.charged, 0);
            *queue = ReceiveQueue::default();
            cx.receive_queues.give(queue);
        }
    }
}
