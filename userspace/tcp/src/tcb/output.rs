//! Choosing what a connection sends, and noting that it has.

use shunt_wire::{Flags, Seq, SeqRange};

use super::Tcb;
use super::building::{Blocked, Outgoing};
use super::receiver::AckOwed;
use crate::context::Context;
use crate::flight::{Alarm, Forced};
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
    Held,
    Dry,
}

/// Sequence numbers to send now. They may end with the FIN's.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub range: SeqRange,
    /// Its last frame is not full.
    pub is_short: bool,
    /// A timer asked for it, so the pacer does not hear of it.
    pub is_forced: bool,
    pub is_probe: bool,
    pub rate: Option<f64>,
}

impl Tcb {
    /// Sends what is due and allowed, and sets the timers to match.
    #[inline(always)]
    pub fn transmit(&mut self, cx: &mut Context, egress: &mut impl Egress) -> Progress {
        let is_routed = self.bookkeeping.routed_in == u32::from(egress.routing_epoch());
        if !is_routed && !self.follow_route(cx, egress) {
            return Progress::Done;
        }
        let nxt = self.sender.nxt;
        let progress = match self.send_all(cx, egress) {
            Ok(progress) => progress,
            Err(Blocked::Dry) => Progress::Dry,
            Err(Blocked::Offload) if self.sender.nxt == nxt => Progress::Held,
            Err(Blocked::Offload) => Progress::More,
        };
        if let Some(flight) = &mut self.sender.flight
            && progress == Progress::Done
            && flight.paced_until == Instant::NEVER
        {
            flight.pacer.on_blocked();
        }
        self.set_alarms(self.sender.nxt != nxt, cx);
        self.receiver.tidy(cx);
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
        if self.receiver.inbox.is_some() {
            self.send_duplicate_acks(cx, egress)?;
        }
        // Of the connections in SYN-RECEIVED, only a Fast Open server may send data.
        let may_send = self.state != State::SynReceived || self.listener.is_some();
        let mut sent = 0;
        while may_send && self.has_data_to_send() {
            let sacks = self.sack_option();
            let Some(choice) =
                self.choose(self.sender.path.mss - sacks.as_bytes().len() as u32, cx)
            else {
                break;
            };
            sent += self.send_data(choice, sacks.as_bytes(), cx, egress)?;
            if sent >= QUANTUM {
                return Ok(Progress::More);
            }
        }
        if sent == 0 {
            self.send_ack_if_due(cx, egress)?;
        }
        Ok(Progress::Done)
    }

    #[inline]
    fn has_data_to_send(&self) -> bool {
        let sender = &self.sender;
        sender.nxt != sender.end + u32::from(sender.fin_queued)
            || sender
                .flight
                .as_ref()
                .is_some_and(|flight| flight.forced.is_some() || flight.recovery.is_troubled())
    }

    /// Lost data goes before new data (RFC 6675 §4). `mss` is what options leave of a segment.
    #[inline(always)]
    fn choose(&mut self, mss: u32, cx: &Context) -> Option<Choice> {
        let sender = &mut self.sender;
        let (outstanding, edge, unsent) = (
            sender.outstanding(),
            sender.una + sender.window,
            sender.unsent(),
        );
        let flight = sender.flight.as_mut()?;
        flight.paced_until = Instant::NEVER;
        let lost = flight.recovery.next_lost();
        let start = lost.map_or(sender.nxt, |lost| lost.start);
        let limit = lost.map_or(sender.end + u32::from(sender.fin_queued), |lost| lost.end);
        let len = limit
            .min(sender.end)
            .past(start)
            .min(mss)
            .min(edge.past(start));
        let fin = start + len == sender.end && limit > sender.end;
        let range = SeqRange::new(start, start + len + u32::from(fin));
        let choice = Choice {
            range,
            is_short: len < mss,
            is_forced: flight.forced.is_some(),
            is_probe: flight.forced == Some(Forced::LossProbe),
            rate: None,
        };

        match flight.forced {
            Some(Forced::LossProbe) if len == 0 && !fin => {
                let tail = SeqRange::new(sender.nxt.min(sender.end) - mss, sender.nxt)
                    .overlap(outstanding);
                return Some(Choice {
                    range: tail,
                    ..choice
                });
            }
            Some(_) if !range.is_empty() => return Some(choice),
            _ if range.is_empty() => {
                flight.forced = None;
                return None;
            }
            _ => {}
        }
        let pipe = flight.recovery.pipe(outstanding.end - outstanding.start);
        if pipe > 0 && pipe + len > sender.path.cwnd {
            return None;
        }
        if len < mss && lost.is_none() && !fin {
            // RFC 9293 §3.8.6.2.1, with the variant of Nagle's rule in appendix A.3.
            let is_worth_sending = len == unsent || len >= sender.max_window / 2;
            let follows_short = || {
                flight
                    .short_end
                    .is_some_and(|end| end.within(sender.una + 1, sender.nxt) && pipe > 0)
            };
            if !is_worth_sending || !self.options.nodelay && follows_short() {
                return None;
            }
        }
        let rate = flight.pacing_rate(pipe, 0, &sender.path, &cx.config);
        if rate.is_some()
            && let Some(until) = flight.pacer.hold_until(cx.now)
        {
            flight.paced_until = until;
            return None;
        }
        Some(Choice { rate, ..choice })
    }

    /// Returns the number of frames, which is more than one if others were offloaded with it.
    #[inline(always)]
    fn send_data(
        &mut self,
        choice: Choice,
        options: &[u8],
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<u32, Blocked> {
        if (!choice.is_short && egress.can_offload() || self.is_offloading())
            && let Some(frames) = self.offload_data(choice, options, cx, egress)?
        {
            return Ok(frames);
        }
        let (outgoing, window) = self.data_segment(choice.range, options, cx);
        self.emit(&outgoing, cx, egress)?;
        self.on_data_sent(choice, &outgoing, window, cx);
        Ok(1)
    }

    #[inline(always)]
    pub(super) fn on_data_sent(
        &mut self,
        choice: Choice,
        sent: &Outgoing<'_>,
        window: u32,
        cx: &mut Context,
    ) {
        self.receiver.on_ack_sent(window, true);
        let (sender, range) = (&mut self.sender, choice.range);
        let is_new = range.start == sender.nxt;
        let is_last = sent.text_len == sender.unsent() && !self.user.wants_writable;
        sender.nxt = sender.nxt.max(range.end);
        let outstanding = sender.outstanding();
        let Some(flight) = &mut sender.flight else {
            return;
        };
        flight.forced = None;
        if let Some(rate) = choice.rate {
            (flight.pacer).on_sent(sent.text_len, rate, &sender.path, cx.now);
        }
        if !choice.is_forced {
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
            if choice.is_short {
                flight.short_end = Some(range.end);
            }
        } else {
            flight
                .recovery
                .on_resent(range, outstanding, &mut sender.path, cx.now);
            self.retransmissions = self.retransmissions.saturating_add(1);
            cx.counters.count(Counter::Retransmits);
        }
        if choice.is_probe {
            flight.recovery.on_probe_sent(outstanding, !is_new);
            cx.counters.count(Counter::LossProbes);
        }
        // A retransmission of the oldest data gets a whole timeout of its own.
        if choice.is_probe || !is_new && range.start == outstanding.start {
            flight.set_alarm(Alarm::Unset, Instant::NEVER);
        }
    }

    fn send_duplicate_acks(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Blocked> {
        while self
            .receiver
            .inbox
            .as_ref()
            .is_some_and(|inbox| inbox.owes_extra_ack())
        {
            self.send_ack(cx, egress)?;
        }
        Ok(())
    }

    fn send_ack_if_due(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Blocked> {
        let mss = self.sender.path.mss;
        let has_update = self.state != State::SynReceived
            && self
                .receiver
                .has_window_update(self.terms.receive_scale, mss);
        if self.receiver.is_ack_due(mss, cx.now) || has_update {
            // Remembered, in case the egress is dry.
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
        self.receiver.on_ack_sent(window, false);
        Ok(())
    }

    pub(super) fn empty_segment_seq(&self) -> Seq {
        if self.state.is_opening() {
            self.sender.nxt
        } else {
            self.sender.acceptable_seq(self.terms.send_scale)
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

    /// The ACK of the peer's FIN, for a TCB that is about to become a TIME-WAIT entry.
    pub fn queue_last_ack(&mut self, cx: &mut Context) {
        if self.receiver.ack_owed != AckOwed::No {
            self.queue_empty_segment(self.sender.nxt, Flags::NONE, cx);
        }
    }
}
