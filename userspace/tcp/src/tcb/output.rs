//! A connection's turn to send: [`selection`](super::selection) chooses each segment,
//! [`building`](super::building) writes it, and this module records that it was sent.

use shunt_wire::{Flags, Seq, SeqRange};

use super::Tcb;
use super::building::{Blocked, Outgoing};
use super::receiver::AckOwed;
use super::selection::Selection;
use crate::context::Context;
use crate::flight::SendTimer;
use crate::replies::Reply;
use crate::{Counter, Egress, Instant, State};

/// Once a connection has sent this many frames, the others have their turn.
const QUANTUM: u32 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Done,
    /// There is more to send at once.
    More,
    /// It sent nothing new, for want of room among the offloaded segments.
    OffloadFull,
    RingFull,
}

impl Tcb {
    /// Sends what is due and allowed, and sets the timers to match.
    #[inline(always)]
    pub fn transmit(&mut self, cx: &mut Context, egress: &mut impl Egress) -> Progress {
        if !self.is_routed(egress) && !self.follow_route(cx, egress) {
            return Progress::Done;
        }
        let nxt = self.sender.nxt;
        let progress = match self.send_all(cx, egress) {
            Ok(progress) => progress,
            Err(Blocked::RingFull) => Progress::RingFull,
            Err(Blocked::Offload) if self.sender.nxt == nxt => Progress::OffloadFull,
            Err(Blocked::Offload) => Progress::More,
        };
        if let Some(flight) = &mut self.sender.flight
            && progress == Progress::Done
            && flight.paced_until == Instant::NEVER
        {
            flight.pacer.on_blocked();
        }
        self.set_send_timers(self.sender.nxt != nxt, cx);
        self.receiver.release_empty_queue(cx);
        progress
    }

    #[inline(always)]
    fn send_all(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<Progress, Blocked> {
        if self.state.is_opening() {
            self.send_syn(cx, egress)?;
            if self.state != State::SynReceived {
                return Ok(Progress::Done);
            }
        }
        if self.receiver.queue.is_some() {
            self.send_duplicate_acks(cx, egress)?;
        }
        // Of the connections in SYN-RECEIVED, only a Fast Open server may send data.
        let may_send = self.state != State::SynReceived || self.listener.is_some();
        let mut sent = 0;
        while may_send && self.has_data_to_send() {
            let sacks = self.sack_option();
            let Some(selection) =
                self.select(self.sender.path.mss - sacks.as_bytes().len() as u32, cx)
            else {
                break;
            };
            sent += self.send_data(selection, sacks.as_bytes(), QUANTUM - sent, cx, egress)?;
            if sent >= QUANTUM {
                return Ok(Progress::More);
            }
        }
        if sent == 0 {
            self.send_ack_if_due(cx, egress)?;
        }
        Ok(Progress::Done)
    }

    /// Returns the number of frames, which is more than one if those that follow went with it.
    #[inline(always)]
    fn send_data(
        &mut self,
        selection: Selection,
        options: &[u8],
        max_frames: u32,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<u32, Blocked> {
        if (!selection.is_short && egress.can_offload() || self.is_offloading())
            && let Some(frames) = self.offload_data(selection, options, cx, egress)?
        {
            return Ok(frames);
        }
        if !selection.is_short
            && let frames @ 1.. = self.send_run(selection, options, max_frames, cx, egress)
        {
            return Ok(frames);
        }
        let (outgoing, window) = self.data_segment(selection.range, options, cx);
        self.emit(&outgoing, cx, egress)?;
        self.on_data_sent(selection, &outgoing, window, cx);
        Ok(1)
    }

    /// Sends `first` and the full segments that may follow it at once, and records them as one.
    /// Returns the number of frames, which is zero if there is no such run.
    #[inline(never)]
    fn send_run(
        &mut self,
        first: Selection,
        options: &[u8],
        max_frames: u32,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> u32 {
        let mss = self.sender.path.mss - options.len() as u32;
        // The last byte that is queued goes in a segment of its own, which has other flags.
        let max_frames = max_frames.min(self.sender.unsent().saturating_sub(1) / mss);
        let Some(mut run) = self.widen(first, mss, 2..=max_frames, cx) else {
            return 0;
        };
        let (mut outgoing, window) = self.data_segment(run.range, options, cx);
        let frames = self.emit_run(&outgoing, mss, cx, egress);
        if frames > 0 {
            outgoing.text_len = frames * mss;
            run.range = SeqRange::new(run.range.start, run.range.start + outgoing.text_len);
            self.on_data_sent(run, &outgoing, window, cx);
        }
        frames
    }

    #[inline(always)]
    pub(super) fn on_data_sent(
        &mut self,
        selection: Selection,
        sent: &Outgoing<'_>,
        window: u32,
        cx: &mut Context,
    ) {
        self.receiver.on_ack_sent(window, true, cx.now);
        let (sender, range) = (&mut self.sender, selection.range);
        let is_new = range.start == sender.nxt;
        let is_last = sent.text_len == sender.unsent() && !self.user.wants_writable;
        sender.nxt = sender.nxt.max(range.end);
        let outstanding = sender.outstanding();
        let Some(flight) = &mut sender.flight else {
            return;
        };
        flight.forced = None;
        if let Some(rate) = selection.rate {
            (flight.pacer).on_sent(sent.text_len, rate, &sender.path, cx.now);
        }
        if !selection.is_forced {
            let run = flight.pacer.run.saturating_add(sent.text_len);
            flight.pacer.run = if is_last { 0 } else { run };
        }
        if is_new {
            flight.recovery.on_sent(
                range.end - range.start,
                outstanding,
                &mut sender.path,
                cx.now,
            );
            if sent.header.flags.has(Flags::CWR) {
                flight.recovery.on_cwr_sent(range.start, outstanding.start);
            }
            if selection.is_short {
                flight.short_end = Some(range.end);
            }
        } else {
            flight
                .recovery
                .on_resent(range, outstanding, &mut sender.path, cx.now);
            self.retransmissions = self.retransmissions.saturating_add(1);
            cx.counters.count(Counter::Retransmits);
        }
        if selection.is_probe {
            flight.recovery.on_probe_sent(outstanding, !is_new);
            cx.counters.count(Counter::LossProbes);
        }
        // A retransmission of the oldest data gets a whole timeout of its own.
        if selection.is_probe || !is_new && range.start == outstanding.start {
            flight.set_timer(SendTimer::Unset, Instant::NEVER);
        }
    }

    fn send_duplicate_acks(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Blocked> {
        while self
            .receiver
            .queue
            .as_ref()
            .is_some_and(|queue| queue.owes_extra_ack())
        {
            self.send_ack(cx, egress)?;
        }
        Ok(())
    }

    /// Starts the timer of an ACK that can wait.
    #[inline(always)]
    pub(super) fn must_ack(&mut self, now: Instant) -> bool {
        let (mss, scale) = (self.sender.path.mss, self.negotiated.receive_scale);
        self.receiver.is_ack_due(mss, now)
            || self.state != State::SynReceived && self.receiver.has_window_update(scale, mss)
    }

    fn send_ack_if_due(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Blocked> {
        if self.must_ack(cx.now) {
            // Remembered, in case the TX ring is full.
            self.receiver.owe_ack(AckOwed::Now);
            self.send_ack(cx, egress)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn send_ack(&mut self, cx: &mut Context, egress: &mut impl Egress) -> Result<(), Blocked> {
        let (header, window) = self.ack_header(self.empty_segment_seq(), cx);
        let sacks = self.sack_option();
        let ack = Outgoing::new(header, sacks.as_bytes(), 0);
        if !self.is_offloading() || self.offload(&ack, cx, egress)?.is_none() {
            self.emit(&ack, cx, egress)?;
        }
        self.receiver.on_ack_sent(window, false, cx.now);
        Ok(())
    }

    pub(super) fn empty_segment_seq(&self) -> Seq {
        if self.state.is_opening() {
            self.sender.nxt
        } else {
            self.sender.acceptable_seq(self.negotiated.send_scale)
        }
    }

    /// An empty segment that leaves by way of the engine's queue, and so may outlive the TCB.
    #[inline]
    pub(super) fn queue_empty_segment(&mut self, seq: Seq, flags: Flags, cx: &mut Context) {
        let (mut header, window) = self.ack_header(seq, cx);
        header.flags |= flags;
        self.receiver.edge = self.receiver.edge.max(self.receiver.nxt + window);
        cx.reply(Reply::new(self.flow, self.hop, header).with_options_of(&self.options));
    }

    /// Tries to send the ACK of the peer's FIN, for a TCB that is about to become a TIME-WAIT entry.
    #[inline]
    pub fn send_last_ack(&mut self, cx: &mut Context, egress: &mut impl Egress) {
        let is_plain = self.receiver.ack_owed != AckOwed::No && self.receiver.queue.is_none();
        if self.state == State::TimeWait && is_plain && self.is_routed(egress) {
            // If the ring is full, the ACK stays owed.
            let _ = self.send_ack(cx, egress);
        }
    }

    /// Leaves that ACK to the engine's queue, if it is still owed.
    #[inline]
    pub fn queue_last_ack(&mut self, cx: &mut Context) {
        if self.receiver.ack_owed != AckOwed::No {
            self.queue_empty_segment(self.sender.nxt, Flags::NONE, cx);
            self.receiver.ack_owed = AckOwed::No;
        }
    }
}
