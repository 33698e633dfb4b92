//! Header prediction, in both directions: a segment in order with an ordinary ACK, and
//! a reply that fits in one segment. Each does what the general path would, with fewer questions.

use shunt_wire::{Flags, Header, PredictedSegment, SeqRange};

use super::Tcb;
use super::application::Application;
use super::building::Outgoing;
use crate::congestion::backed_off;
use crate::context::Context;
use crate::flight::SendTimer;
use crate::recovery::probe_delay;
use crate::time::is_before;
use crate::{Counter, Discard, Egress, Instant, State};

impl Tcb {
    /// `None`, with nothing changed, if the segment needs the general path.
    #[inline(always)]
    pub fn on_predicted(
        &mut self,
        segment: &PredictedSegment<'_>,
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Option<Result<(), Discard>> {
        let (sender, receiver) = (&mut self.sender, &self.receiver);
        let (seq, ack, text) = (segment.seq(), segment.ack(), segment.payload);
        let timestamp = segment.timestamp().unwrap_or(self.clock.recent);
        let is_predicted = self.state == State::Established
            && self.user.due == 0
            // No predicted segment has a signature.
            && !self.negotiated.signed()
            && !segment.flags().has(Flags::FIN)
            && receiver.queue.is_none()
            && seq == receiver.nxt
            && receiver.edge - seq >= text.len() as u32
            && seq >= sender.window_seq
            && !is_before(timestamp, self.clock.recent);
        if !is_predicted {
            return None;
        }
        let acks_all = ack == sender.nxt && ack == sender.end;
        if !acks_all && (ack == sender.una || !ack.within(sender.una, sender.nxt)) {
            return None;
        }
        let flight = sender.flight.as_deref_mut();
        if flight
            .as_ref()
            .is_some_and(|flight| flight.recovery.needs_slow_path())
        {
            return None;
        }
        if ack != sender.una {
            let flight = flight?;
            let acked = SeqRange::new(sender.una, ack);
            if acks_all {
                flight.queue.keep_last(0);
                flight
                    .recovery
                    .on_all_acked(acked, &mut sender.path, cx.now);
            } else {
                flight.queue.keep_last((sender.end - ack) as usize);
                let outstanding = SeqRange::new(ack, sender.nxt);
                flight.recovery.on_fast_path_ack(
                    acked.len(),
                    outstanding,
                    &mut sender.path,
                    cx.now,
                );
            }
            flight.on_progress(cx.now);
            sender.backoff = 0;
            sender.una = ack;
            self.user.soft_error = None;
        }
        sender.set_window(
            u32::from(segment.window()) << self.negotiated.send_scale,
            seq,
        );
        self.note_arrival(seq, Some(timestamp), cx);
        cx.counters.count(Counter::Predicted);
        Some(if text.is_empty() {
            Ok(())
        } else {
            self.on_next_text(text, cx, app)
        })
    }

    /// Sends a reply that is all there is to do, and with `FIN` the last one. Returns the
    /// connection's first deadline, or `None` if it needs the general path.
    #[inline(always)]
    pub fn send_predicted<const FIN: bool>(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Option<Instant> {
        let state = if FIN {
            State::FinWait1
        } else {
            State::Established
        };
        let len = self.sender.end - self.sender.nxt;
        if self.state != state
            || len == 0
            || !self.is_routed(egress) && !self.follow_route(cx, egress)
        {
            return None;
        }
        let (sender, receiver) = (&self.sender, &self.receiver);
        let flight = sender.flight.as_deref()?;
        let sent = SeqRange::new(sender.nxt, sender.end + u32::from(FIN));
        let scale = self.negotiated.receive_scale;
        let window = receiver.full_window(scale);
        let is_predicted = sender.una == sender.nxt
            && len < sender.path.mss
            && len <= sender.window
            && (self.user.due | sender.backoff) == 0
            && !(self.user.wants_writable
                | self.negotiated.ecn
                | flight.recovery.needs_slow_path())
            && flight.urgent_end.is_none()
            && receiver.queue.is_none()
            && receiver.edge - receiver.nxt <= u32::from(window) << scale
            && self.options.user_timeout.is_none();
        if !is_predicted {
            return None;
        }
        let header = Header {
            seq: sent.start,
            ack: receiver.nxt,
            flags: Flags::ACK | Flags::PSH | Flags::FIN.when(FIN),
            window,
            urgent: 0,
            timestamps: self.clock.stamp(&self.negotiated, cx),
        };
        self.emit(&Outgoing::new(header, &[], len), cx, egress)
            .ok()?;
        let edge = self.receiver.nxt + (u32::from(window) << scale);
        self.receiver.note_ack_sent(edge, true, cx.now);

        let sender = &mut self.sender;
        let flight = sender.flight.as_deref_mut()?;
        sender.nxt = sent.end;
        flight.recovery.on_first_sent(sent, cx.now);
        (flight.short_end, flight.forced) = (Some(sent.end), None);
        let path = &sender.path;
        let mut first = cx.now.after(backed_off(path.rtt.timeout(), 0));
        flight.set_timer(SendTimer::Retransmit, first);
        if self.negotiated.sack {
            first = first.min(cx.now.after(probe_delay(path.mss, path)));
            flight.probe_at = first;
        }
        if FIN && self.user.released {
            first = first.min(flight.waiting_since + cx.config.orphan_timeout);
        }
        Some(first.min(self.user.timer))
    }

    /// Whether all that was sent is acknowledged, and nothing is due to the peer or to the
    /// application. The general path would then only set the timers.
    #[inline(always)]
    pub fn is_idle(&mut self, now: Instant) -> bool {
        self.state == State::Established
            && !self.has_callbacks()
            && self.sender.una == self.sender.end
            && !self.has_data_to_send()
            && self.receiver.queue.is_none()
            && !(self.receiver.owes_ack() && self.must_ack(now))
    }
}
