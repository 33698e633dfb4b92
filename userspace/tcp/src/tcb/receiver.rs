//! The receiving half: its window, when to acknowledge, and reassembly.

use arrayvec::ArrayVec;
use shunt_wire::{Seq, SeqRange};

use crate::context::Context;
use crate::negotiation::usable_buffer;
use crate::store::{RangeSet, ReceiveBuffer};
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
    pub fin_received: bool,
    /// ECE goes on every ACK until the peer sends CWR (RFC 3168 §6.1.3).
    pub echo_congestion: bool,
    pub inbox: Option<Box<Inbox>>,
}

/// The state of a receiver that holds bytes, or has more to report than RCV.NXT.
#[derive(Default)]
pub(crate) struct Inbox {
    pub buffer: ReceiveBuffer,
    out_of_order: RangeSet,
    /// A byte from each of the ranges that changed last, newest first.
    recent: ArrayVec<Seq, 4>,
    /// To be reported once, as a D-SACK.
    duplicate: Option<SeqRange>,
    /// A FIN that came before the data ahead of it.
    early_fin: Option<Seq>,
    /// A sender without SACK counts ACKs, so each segment beyond a gap gets its own.
    pub(super) duplicate_acks_owed: u8,
    /// Unconsumed bytes up to the urgent mark, whether or not they have arrived.
    pub urgent: u32,
}

impl Inbox {
    pub fn has_gap(&self) -> bool {
        !self.out_of_order.is_empty() || self.early_fin.is_some()
    }

    pub fn is_drained(&self) -> bool {
        self.buffer.unread_len() == 0 && !self.has_gap() && self.urgent == 0
    }

    pub fn consume(&mut self, len: usize) {
        self.buffer.consume(len);
        self.urgent = self.urgent.saturating_sub(len as u32);
    }

    /// RFC 2018 §4 and RFC 2883 §4: a duplicate first, then the newest ranges.
    pub fn sack_blocks(&self, limit: usize) -> ArrayVec<SeqRange, 4> {
        let mut blocks: ArrayVec<SeqRange, 4> = self.duplicate.into_iter().collect();
        let reported = blocks.len();
        let newest = self
            .recent
            .iter()
            .filter_map(|&seq| self.out_of_order.containing(seq));
        for range in newest.chain(self.out_of_order.ranges().iter().copied().take(4)) {
            if blocks.len() < limit && !blocks[reported..].contains(&range) {
                blocks.push(range);
            }
        }
        blocks
    }

    fn touch(&mut self, seq: Seq) {
        let range = self.out_of_order.containing(seq);
        self.recent.retain(|other| {
            self.out_of_order
                .containing(*other)
                .is_some_and(|held| Some(held) != range)
        });
        self.recent.truncate(3);
        self.recent.insert(0, seq);
    }
}

#[inline(always)]
pub fn window_field(window: u32, scale: u8) -> u16 {
    (window >> scale).min(u16::MAX.into()) as u16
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
            fin_received: false,
            echo_congestion: false,
            inbox: None,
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
        self.inbox
            .as_ref()
            .map_or(0, |inbox| inbox.buffer.unread_len() as u32)
    }

    pub fn inbox(&mut self, cx: &mut Context) -> &mut Inbox {
        self.inbox.get_or_insert_with(|| cx.inboxes.take())
    }

    /// The window field while nothing is unread.
    #[inline(always)]
    pub fn full_window(&self, scale: u8) -> u16 {
        window_field(self.capacity, scale)
    }

    /// The window to offer. It opens only in useful steps (RFC 9293 §3.8.6.2.2).
    #[inline]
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
    pub fn has_window_update(&self, scale: u8, mss: u32) -> bool {
        let offer = self.offer(scale, mss);
        // Until data comes, the window differs from the SYN's only by its scale.
        let has_data = self.inbox.is_some() || self.ack_owed != AckOwed::No;
        has_data && !self.fin_received && offer > 0 && offer / 2 >= self.window()
    }

    /// Notes that a segment with this window and the current SACK blocks is leaving.
    #[inline]
    pub(super) fn on_ack_sent(&mut self, window: u32, with_data: bool) {
        self.note_ack_sent(self.edge.max(self.nxt + window), with_data);
        if let Some(inbox) = &mut self.inbox {
            inbox.duplicate = None;
        }
    }

    #[inline(always)]
    pub(super) fn note_ack_sent(&mut self, edge: Seq, with_data: bool) {
        if self.ack_owed != AckOwed::No {
            // A reply that carries the ACK shows a dialogue, in which waiting pays.
            self.quick_acks = if with_data {
                0
            } else {
                self.quick_acks.saturating_sub(1)
            };
        }
        self.edge = edge;
        self.acked = self.nxt;
        (self.ack_owed, self.ack_at) = (AckOwed::No, Instant::NEVER);
    }

    #[inline]
    pub(super) fn owe_ack(&mut self, urgency: AckOwed) {
        self.ack_owed = self.ack_owed.max(urgency);
    }

    /// Decides about an ACK that found no data to ride on (RFC 9293 §3.8.6.3).
    pub(super) fn is_ack_due(&mut self, mss: u32, now: Instant) -> bool {
        if self.ack_owed != AckOwed::Soon {
            return self.ack_owed == AckOwed::Now;
        }
        self.ack_at = self.ack_at.min(now.after(ACK_DELAY));
        self.quick_acks > 0 || self.nxt - self.acked > mss
    }

    /// No reply came in time, so this is no dialogue after all.
    pub(super) fn on_ack_timer(&mut self) {
        (self.ack_owed, self.ack_at) = (AckOwed::Now, Instant::NEVER);
        self.quick_acks = QUICK_ACKS / 4;
    }

    pub fn on_duplicate(&mut self, range: SeqRange, sack: bool, cx: &mut Context) {
        self.on_disorder();
        if sack {
            self.inbox(cx).duplicate = Some(range);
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
        if seq != nxt || self.inbox.as_ref().is_some_and(|inbox| inbox.has_gap()) {
            self.on_disorder();
        }
        let inbox = self.inbox(cx);
        if seq != nxt {
            cx.counters.count(Counter::OutOfOrder);
            inbox.duplicate_acks_owed = if sack {
                0
            } else {
                inbox.duplicate_acks_owed.saturating_add(1)
            };
            if !inbox
                .out_of_order
                .has_room_for(range, cx.config.max_out_of_order_ranges as usize)
            {
                return Err(Discard::TooManyRanges);
            }
            if !cx.buffers.is_relaxed() && !inbox.buffer.fits((range.end - nxt) as usize) {
                return Err(Discard::NoBuffer);
            }
        }
        if !inbox
            .buffer
            .write((seq - nxt) as usize, text, &mut cx.buffers)
        {
            return Err(Discard::NoBuffer);
        }
        if let Some(held) = inbox
            .out_of_order
            .overlapping(range)
            .first()
            .filter(|_| sack)
        {
            inbox.duplicate = Some(held.overlap(range));
        }
        if seq != nxt {
            inbox.out_of_order.insert(range);
            inbox.touch(seq);
            return Ok(());
        }
        let end = inbox
            .out_of_order
            .containing(range.end)
            .map_or(range.end, |joined| joined.end);
        inbox.out_of_order.remove_before(end);
        inbox.buffer.commit((end - nxt) as usize);
        inbox.duplicate_acks_owed = 0;
        self.nxt = end;
        Ok(())
    }

    /// Notes a FIN at `seq`, if the segment had one. True when a FIN is next in order.
    pub fn reach_fin(&mut self, seq: Option<Seq>, cx: &mut Context) -> bool {
        let nxt = self.nxt;
        if let Some(seq) = seq.filter(|seq| *seq > nxt) {
            self.on_disorder();
            self.inbox(cx).early_fin = Some(seq);
        }
        let early = self
            .inbox
            .as_mut()
            .and_then(|inbox| inbox.early_fin.take_if(|seq| *seq <= nxt));
        let reached = seq == Some(nxt) || early == Some(nxt);
        if let Some(inbox) = self.inbox.as_mut().filter(|_| reached) {
            inbox.out_of_order.clear();
            inbox.early_fin = None;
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
        if cx.buffers.is_relaxed() {
            self.capacity = self.capacity.max(wanted as u32);
        }
        self.measured_from = (self.nxt, now);
    }

    /// Gives the inbox back if it has nothing to hold or report.
    #[inline]
    pub fn tidy(&mut self, cx: &mut Context) {
        if self
            .inbox
            .as_ref()
            .is_some_and(|inbox| inbox.is_drained() && inbox.duplicate.is_none())
        {
            self.release_inbox(cx);
        }
    }

    pub fn release_inbox(&mut self, cx: &mut Context) {
        if let Some(mut inbox) = self.inbox.take() {
            inbox.buffer.clear(&mut cx.buffers);
            *inbox = Inbox::default();
            cx.inboxes.give(inbox);
        }
    }
}
