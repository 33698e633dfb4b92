//! The sending half: its sequence variables, and what an ACK does to them.

use std::mem::offset_of;

use arrayvec::ArrayVec;
use shunt_memory::Packed;
use shunt_wire::{Flags, Segment, Seq, SeqRange};

use super::Tcb;
use crate::congestion::{Pacer, Path};
use crate::context::Context;
use crate::recovery::{Ack, Recovery};
use crate::store::SendQueue;
use crate::{Counter, Instant, SocketOptions};

pub(crate) struct Sender {
    pub una: Seq,
    pub nxt: Seq,
    /// Just past the last byte written, which is where a FIN goes.
    pub end: Seq,
    pub fin_queued: bool,
    /// SND.WND, scaled.
    pub window: u32,
    pub max_window: u32,
    /// SND.WL1. SND.WL2 is not kept: it never passes SND.UNA, so its test always holds.
    pub window_seq: Seq,
    pub path: Path,
    pub flight: Option<Packed<Flight>>,
}

/// What a flight's timer is for.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub(super) enum Alarm {
    /// To be chosen after the next transmission.
    #[default]
    Unset,
    Retransmit,
    /// Data waits for the peer's window.
    Persist,
    /// Nothing is queued: the flight goes back to the pool.
    Idle,
    /// A SYN waits for its next hop's address.
    Route,
}

/// A segment that a timer or the handshake asks for, whatever the windows say.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Forced {
    Syn,
    LossProbe,
    /// RFC 9293 §3.8.6.2.1, rule 4.
    SmallSegment,
}

/// The state of a sender that is busy, or was within the last RTO. What a short reply
/// touches lies in one run, from the end of `recovery` into the queue's inline bytes.
#[repr(C, align(64))]
pub(crate) struct Flight {
    pub(super) pacer: Pacer,
    pub(super) paced_until: Instant,
    pub recovery: Recovery,
    pub(super) alarm_at: Instant,
    pub(super) probe_at: Instant,
    /// When the wait for an acknowledgment began.
    pub(super) waiting_since: Instant,
    pub(super) alarm: Alarm,
    pub(super) backoff: u8,
    /// Timeouts since the last progress.
    pub(super) timeouts: u8,
    pub(super) forced: Option<Forced>,
    /// The end of the last short segment, for Nagle's algorithm.
    pub(super) short_end: Option<Seq>,
    /// SND.UP.
    pub(super) urgent_end: Option<Seq>,
    pub queue: SendQueue,
}

impl Default for Flight {
    fn default() -> Self {
        Self {
            queue: SendQueue::default(),
            alarm_at: Instant::NEVER,
            probe_at: Instant::NEVER,
            paced_until: Instant::NEVER,
            waiting_since: Instant::ZERO,
            alarm: Alarm::Unset,
            backoff: 0,
            timeouts: 0,
            forced: None,
            short_end: None,
            urgent_end: None,
            pacer: Pacer::default(),
            recovery: Recovery::default(),
        }
    }
}

impl Flight {
    /// Loads what a reply of usual length touches.
    #[inline]
    pub(super) fn prefetch(&self) {
        const FIRST: usize = offset_of!(Flight, recovery) + Recovery::HOT_OFFSET;
        const END: usize = offset_of!(Flight, queue) + SendQueue::HOT_BYTES;
        shunt_memory::prefetch_part(self, FIRST..END);
    }

    #[inline(never)]
    fn borrow(options: &SocketOptions, cx: &mut Context) -> Packed<Self> {
        let mut flight = cx.flights.take();
        flight.recovery.choose(options.congestion);
        flight
    }

    #[inline]
    pub(super) fn set_alarm(&mut self, alarm: Alarm, at: Instant) {
        (self.alarm, self.alarm_at, self.probe_at) = (alarm, at, Instant::NEVER);
    }

    #[inline]
    pub(super) fn on_progress(&mut self, now: Instant) {
        self.set_alarm(Alarm::Unset, Instant::NEVER);
        self.waiting_since = now;
        self.timeouts = 0;
        self.forced = None;
    }

    fn reset(&mut self) {
        self.on_progress(Instant::ZERO);
        (self.paced_until, self.pacer, self.backoff) = (Instant::NEVER, Pacer::default(), 0);
        (self.short_end, self.urgent_end) = (None, None);
        self.recovery = Recovery::default();
    }
}

impl Sender {
    #[inline]
    pub fn new(iss: Seq, path: Path) -> Self {
        Self {
            una: iss,
            nxt: iss,
            end: iss + 1,
            fin_queued: false,
            window: 0,
            max_window: 0,
            window_seq: Seq(0),
            path,
            flight: None,
        }
    }

    #[inline]
    pub fn outstanding(&self) -> SeqRange {
        SeqRange::new(self.una, self.nxt)
    }

    /// Bytes written and never sent.
    #[inline]
    pub fn unsent(&self) -> u32 {
        self.end.past(self.nxt)
    }

    #[inline]
    pub fn queued(&self) -> u32 {
        self.flight
            .as_ref()
            .map_or(0, |flight| flight.queue.len() as u32)
    }

    pub fn is_fin_acked(&self) -> bool {
        self.fin_queued && self.una == self.end + 1
    }

    /// The sequence number for a segment without data, which must lie in the peer's window
    /// even if that has shrunk.
    pub fn acceptable_seq(&self, scale: u8) -> Seq {
        // A peer may have refused a FIN that it had no window for.
        if self.window == 0 && self.una == self.end {
            return self.una;
        }
        let edge = self.una + self.window;
        // A scaled window is rounded down, and a FIN needs no window.
        let slack = (1 << scale) - 1 + u32::from(self.fin_queued && self.nxt == self.end + 1);
        if self.nxt.past(edge) <= slack {
            self.nxt
        } else {
            edge
        }
    }

    #[inline]
    pub fn set_window(&mut self, window: u32, seq: Seq) {
        self.window = window;
        self.max_window = self.max_window.max(window);
        self.window_seq = seq;
    }

    /// The flight, ready for more to send.
    #[inline(always)]
    pub fn busy(&mut self, options: &SocketOptions, cx: &mut Context) -> &mut Flight {
        let flight = match &mut self.flight {
            Some(flight) => flight,
            none => none.insert(Flight::borrow(options, cx)),
        };
        if flight.queue.len() == 0 && self.una == self.nxt {
            flight.waiting_since = cx.now;
        }
        flight
    }

    pub fn release_flight(&mut self, cx: &mut Context) {
        if let Some(mut flight) = self.flight.take() {
            flight.queue.clear(&mut cx.buffers);
            flight.reset();
            cx.flights.give(flight);
        }
    }
}

impl Tcb {
    /// RFC 9293 §3.10.7.4, fifth step, for an ACK from SND.UNA to SND.NXT.
    pub(super) fn on_ack(&mut self, segment: &Segment<'_>, cx: &mut Context) {
        let (sender, header) = (&mut self.sender, &segment.header);
        let acked = SeqRange::new(sender.una, header.ack);
        let advanced = header.ack != sender.una;
        let old_window = sender.window;
        // The window counts from SND.UNA, so it must be taken whenever that moves.
        if advanced || header.seq >= sender.window_seq {
            sender.set_window(
                u32::from(header.window) << self.terms.send_scale,
                header.seq,
            );
        }
        sender.una = header.ack;
        let outstanding = sender.outstanding();
        let Some(flight) = &mut sender.flight else {
            return;
        };
        if advanced {
            flight.queue.keep_last(sender.end.past(header.ack) as usize);
            flight.on_progress(cx.now);
            self.soft_error = None;
        } else if old_window == 0 && sender.window > 0 {
            flight.on_progress(cx.now);
            flight.backoff = 0;
        } else if flight.alarm == Alarm::Persist || sender.window == 0 {
            // MUST-37: a peer that answers probes is alive, unless someone set a limit.
            if !self.user.released && self.options.user_timeout.is_none() {
                flight.waiting_since = cx.now;
            }
        }

        let is_plain = !flight.recovery.is_troubled()
            && segment.raw_options.is_empty()
            && !segment.has(Flags::ECE);
        if is_plain && advanced {
            flight.recovery.on_calm_ack(
                acked.end - acked.start,
                outstanding,
                &mut sender.path,
                cx.now,
            );
            flight.backoff = 0;
            return;
        }
        let is_duplicate = !advanced
            && segment.sequence_len() == 0
            && sender.window == old_window
            && old_window > 0;
        if !is_plain || is_duplicate && !self.terms.sack && !outstanding.is_empty() {
            self.on_eventful_ack(segment, acked, is_duplicate, cx);
        }
    }

    #[inline(never)]
    pub(super) fn on_eventful_ack(
        &mut self,
        segment: &Segment<'_>,
        acked: SeqRange,
        is_duplicate: bool,
        cx: &mut Context,
    ) {
        let outstanding = self.sender.outstanding();
        let mut sacks: ArrayVec<SeqRange, 4> = segment
            .sack_blocks()
            .take(if self.terms.sack { 4 } else { 0 })
            .collect();
        // RFC 2883 §5: the first block reports a duplicate if it is old or inside the second.
        let history = SeqRange::new(outstanding.start - self.sender.max_window, outstanding.end);
        let dsack = sacks.first().copied().filter(|first| {
            let is_repeat = first.start < segment.header.ack
                || sacks.get(1).is_some_and(|second| second.encloses(*first));
            is_repeat && !first.is_empty() && history.encloses(*first)
        });
        cx.counters.add(Counter::DsacksIn, dsack.is_some().into());
        sacks.retain(|block| !block.is_empty() && outstanding.encloses(*block));

        let timestamps = segment
            .header
            .timestamps
            .filter(|stamps| self.terms.timestamps && stamps.echo != 0);
        let ack = Ack {
            acked,
            nxt: outstanding.end,
            sacks: self.terms.sack.then_some(&sacks),
            dsack,
            echo: timestamps.map(|stamps| stamps.echo.wrapping_sub(self.clock.offset)),
            is_duplicate,
            congestion_echo: self.terms.ecn && segment.has(Flags::ECE),
        };
        if let Some(flight) = &mut self.sender.flight
            && flight.recovery.on_ack(&ack, &mut self.sender.path, cx)
        {
            flight.backoff = 0;
        }
    }
}
