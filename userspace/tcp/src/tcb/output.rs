//! Choosing and building the segments that a connection sends.

use shunt_wire::{Ecn, Envelope, Flags, Header, OptionList, Seq, SeqRange, write_segment_with};

use super::Tcb;
use super::receiver::AckOwed;
use crate::context::Context;
use crate::flight::{Alarm, Forced};
use crate::negotiation::window_field;
use crate::replies::Reply;
use crate::{Counter, Egress, Instant, State};

/// Segments that one connection may send before the others have their turn.
const QUANTUM: u32 = 32;

/// The egress has no frame to give.
pub(crate) struct Dry;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Done,
    /// There is more to send at once.
    More,
    Dry,
}

/// Sequence numbers to send now. They may end with the FIN's.
#[derive(Clone, Copy)]
struct Choice {
    range: SeqRange,
    is_probe: bool,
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
        let progress = self.send_all(cx, egress).unwrap_or(Progress::Dry);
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
    fn send_all(&mut self, cx: &mut Context, egress: &mut impl Egress) -> Result<Progress, Dry> {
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
            self.send_data(choice, sacks.as_bytes(), cx, egress)?;
            sent += 1;
            if sent == QUANTUM {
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

        match flight.forced {
            Some(Forced::LossProbe) if len == 0 && !fin => {
                let tail = SeqRange::new(sender.nxt.min(sender.end) - mss, sender.nxt)
                    .overlap(outstanding);
                return Some(Choice {
                    range: tail,
                    is_probe: true,
                });
            }
            Some(forced) if !range.is_empty() => {
                return Some(Choice {
                    range,
                    is_probe: forced == Forced::LossProbe,
                });
            }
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
        let controller = &flight.recovery.controller;
        let is_bulk = cx.config.pacing && flight.pacer.run >= cx.config.unpaced_bytes;
        if let Some(rate) = controller.pacing_rate(pipe, &sender.path, is_bulk) {
            if let Some(until) = flight.pacer.hold_until(cx.now) {
                flight.paced_until = until;
                return None;
            }
            flight.pacer.on_sent(len, rate, &sender.path, cx.now);
        }
        let is_last = len == unsent && !self.user.wants_writable;
        flight.pacer.run = if is_last {
            0
        } else {
            flight.pacer.run.saturating_add(len)
        };
        Some(Choice {
            range,
            is_probe: false,
        })
    }

    #[inline(always)]
    fn send_data(
        &mut self,
        choice: Choice,
        options: &[u8],
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Dry> {
        let (range, end) = (choice.range, self.sender.end);
        let text = SeqRange::new(range.start, range.end.min(end));
        let is_new = range.start == self.sender.nxt;
        // RFC 3168 §6.1.5: retransmissions are not ECN-capable.
        let is_markable = self.terms.ecn && is_new && !text.is_empty();
        let (mut header, window) = self.ack_header(range.start, cx);
        header.flags |=
            Flags::FIN.when(range.end > end) | Flags::PSH.when(text.end == end && !text.is_empty());
        if let Some(flight) = &mut self.sender.flight {
            header.flags |= Flags::CWR.when(is_markable && flight.recovery.owes_cwr());
            flight.urgent_end.take_if(|mark| *mark <= self.sender.una);
            if let Some(mark) = flight.urgent_end.filter(|mark| *mark > range.start) {
                header.flags |= Flags::URG;
                header.urgent = (mark - range.start).try_into().unwrap_or(u16::MAX);
            }
        }
        let offset = self.sender.queued() - (end - text.start);
        self.emit(
            &header,
            options,
            (offset, text.len()),
            is_markable,
            cx,
            egress,
        )?;
        self.receiver.on_ack_sent(window, true);

        let sender = &mut self.sender;
        sender.nxt = sender.nxt.max(range.end);
        let outstanding = sender.outstanding();
        let Some(flight) = &mut sender.flight else {
            return Ok(());
        };
        flight.forced = None;
        if is_new {
            flight.recovery.on_sent(
                range.end - range.start,
                outstanding,
                &mut sender.path,
                cx.now,
            );
            if header.flags.has(Flags::CWR) {
                flight.recovery.on_cwr_sent(range.start, outstanding.start);
            }
            if text.len() + (options.len() as u32) < sender.path.mss {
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
        Ok(())
    }

    fn send_duplicate_acks(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Dry> {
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

    fn send_ack_if_due(&mut self, cx: &mut Context, egress: &mut impl Egress) -> Result<(), Dry> {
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
    fn send_ack(&mut self, cx: &mut Context, egress: &mut impl Egress) -> Result<(), Dry> {
        let (header, window) = self.ack_header(self.empty_segment_seq(), cx);
        self.emit(
            &header,
            self.sack_option().as_bytes(),
            (0, 0),
            false,
            cx,
            egress,
        )?;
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

    /// A header that acknowledges all that has arrived, and the window that it offers.
    #[inline(always)]
    fn ack_header(&self, seq: Seq, cx: &Context) -> (Header, u32) {
        let window = self
            .receiver
            .offer(self.terms.receive_scale, self.sender.path.mss);
        let header = Header {
            seq,
            ack: self.receiver.nxt,
            flags: Flags::ACK | Flags::ECE.when(self.receiver.echo_congestion),
            window: window_field(window, self.terms.receive_scale),
            urgent: 0,
            timestamps: self.clock.stamp(&self.terms, cx),
        };
        (header, window)
    }

    #[inline(always)]
    fn sack_option(&self) -> OptionList {
        match &self.receiver.inbox {
            Some(inbox) if self.terms.sack => {
                OptionList::for_sack(&inbox.sack_blocks(if self.terms.timestamps { 3 } else { 4 }))
            }
            _ => OptionList::default(),
        }
    }

    /// Builds one frame, summing its text while that is copied from `offset` in the queue.
    #[inline(always)]
    pub(super) fn emit(
        &self,
        header: &Header,
        options: &[u8],
        (offset, text_len): (u32, u32),
        is_markable: bool,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Dry> {
        let ecn = if is_markable {
            Ecn::Capable0
        } else {
            Ecn::NotCapable
        };
        let envelope = Envelope {
            source_mac: cx.link.mac,
            hop: self.hop,
            flow: &self.flow,
            traffic_class: self.options.dscp << 2 | ecn as u8,
            hop_limit: self.options.hop_limit,
        };
        let frame = egress.frame().ok_or(Dry)?;
        let len = write_segment_with(
            frame,
            &envelope,
            header,
            options,
            text_len as usize,
            #[inline(always)]
            |room| {
                let queue = &self
                    .sender
                    .flight
                    .as_ref()
                    .expect("text comes from a flight's queue")
                    .queue;
                queue.copy_out(offset as usize, room)
            },
        );
        egress.commit(len);
        cx.counters.count(Counter::SegmentsOut);
        cx.counters.add(Counter::BytesOut, text_len);
        Ok(())
    }
}
