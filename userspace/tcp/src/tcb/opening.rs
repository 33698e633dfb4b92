//! Opening a connection: SYN-SENT and SYN-RECEIVED (RFC 9293 §3.10.7.3).

use shunt_wire::{Flags, Header, OptionList, Segment, Seq};

use super::application::Application;
use super::building::{Blocked, Outgoing};
use super::receiver::AckOwed;
use super::{Tcb, UserState};
use crate::congestion::backed_off;
use crate::context::Context;
use crate::fast_open::FastOpenFailure;
use crate::flight::{Forced, SendTimer};
use crate::handshake::{Handshake, HandshakeRtt};
use crate::negotiation::{syn_window, window_field};
use crate::time::{MILLISECOND, Micros};
use crate::{CloseReason, Counter, Discard, Egress, Instant, State};

/// Lets our reset of an old connection take effect before the SYN comes again.
const AFTER_RESET: Micros = 2 * MILLISECOND;

impl Tcb {
    /// An active open: the SYN leaves at the next poll, with any data written by then.
    pub fn open(&mut self, timestamp_offset: u32, vlan: u16, cx: &mut Context) {
        self.hop.vlan = vlan;
        self.clock.offset = timestamp_offset;
        self.force_syn(cx);
    }

    /// Continues a passive open in SYN-RECEIVED.
    #[inline]
    pub fn adopt(&mut self, handshake: &Handshake, now: Instant) {
        (self.state, self.hop, self.clock) = (State::SynReceived, handshake.hop, handshake.clock);
        self.listener = Some(handshake.listener);
        self.user.in_backlog = true;
        self.sender.nxt = handshake.iss + 1;
        self.receiver
            .synchronize(handshake.irs, handshake.window, now);
    }

    /// Finishes a passive open whose SYN-ACK was acknowledged, by a segment that has been checked.
    /// The application hears of it at once, so that a request in the same batch can be predicted.
    #[inline(always)]
    pub fn complete(
        &mut self,
        ack: &Segment<'_>,
        handshake: HandshakeRtt,
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        self.sender.set_window(
            u32::from(ack.header.window) << self.negotiated.send_scale,
            ack.header.seq,
        );
        self.establish(handshake);
        self.retransmissions = handshake.losses.into();
        self.user.due |= UserState::CONNECTED;
        if ack.header.flags != Flags::ACK || !ack.payload.is_empty() {
            return self.on_segment(ack, cx, app);
        }
        self.note_segment(ack, cx);
        self.notify_before_data(cx, app);
        Ok(())
    }

    /// Handles what only an opening connection can receive, and returns what is left of the
    /// segment for the general steps.
    pub(super) fn on_opening_segment<'a>(
        &mut self,
        segment: &Segment<'a>,
        cx: &mut Context,
    ) -> Result<Option<Segment<'a>>, Discard> {
        if self.state == State::SynSent {
            self.check_syn_sent(segment, cx)?;
            if segment.has(Flags::RST) {
                cx.counters.count(Counter::ResetsIn);
                self.end(CloseReason::Refused);
                return Ok(None);
            }
            self.on_syn(segment, cx);
        } else if !segment.has(Flags::SYN) || segment.has(Flags::RST) || !self.repeats_syn(segment)
        {
            return Ok(Some(*segment));
        }
        if !segment.has(Flags::ACK) {
            self.force_syn(cx);
            return Ok(None);
        }
        self.on_ack_of_syn(segment, cx)?;
        self.receiver.owe_ack(AckOwed::Now);
        // What follows the SYN is ordinary text. Its window, being unscaled, is already taken:
        // an old ACK number keeps the general steps from reading it again.
        let mut rest = *segment;
        rest.header.seq += 1;
        rest.header.ack = self.sender.una - 1;
        rest.header.flags = segment
            .header
            .flags
            .without(Flags::SYN | Flags::ECE | Flags::CWR);
        Ok((rest.sequence_len() > 0 && self.sender.max_window > 0).then_some(rest))
    }

    /// With Fast Open, RCV.NXT is past the SYN's data as well.
    fn repeats_syn(&self, syn: &Segment<'_>) -> bool {
        syn.header.seq == self.sender.window_seq
    }

    fn acks_syn(&self, ack: Seq) -> bool {
        ack != self.sender.una && ack.within(self.sender.una, self.sender.nxt)
    }

    fn check_syn_sent(&mut self, segment: &Segment<'_>, cx: &mut Context) -> Result<(), Discard> {
        let has_ack = segment.has(Flags::ACK);
        if has_ack && !self.acks_syn(segment.header.ack) {
            self.reset_old_connection(segment, cx);
            return Err(Discard::BadAck);
        }
        if segment.has(Flags::RST) {
            return if has_ack {
                Ok(())
            } else {
                Err(Discard::InexactReset)
            };
        }
        if !segment.has(Flags::SYN) {
            return Err(Discard::BadFlags);
        }
        // An echo of a time at which we sent no SYN belongs to an earlier connection.
        let opened = self
            .sender
            .flight
            .as_ref()
            .map_or(cx.now, |flight| flight.waiting_since)
            .millis();
        let is_foreign = |echo: u32| {
            echo.wrapping_sub(self.clock.offset).wrapping_sub(opened)
                > cx.now_millis.wrapping_sub(opened)
        };
        if has_ack
            && self.negotiated.timestamps
            && segment
                .header
                .timestamps
                .is_some_and(|stamps| stamps.echo != 0 && is_foreign(stamps.echo))
        {
            self.reset_old_connection(segment, cx);
            return Err(Discard::BadEcho);
        }
        Ok(())
    }

    /// The peer answered our SYN from an earlier connection, most often in TIME-WAIT. The reset
    /// clears the way, so as on Linux the SYN is repeated without waiting for a timeout.
    fn reset_old_connection(&mut self, segment: &Segment<'_>, cx: &mut Context) {
        cx.reset_sender_of(segment);
        if let Some(flight) = &mut self.sender.flight
            && flight.timer == SendTimer::Retransmit
            && !segment.has(Flags::RST)
            && !std::mem::replace(&mut flight.opening.was_repeated_early, true)
        {
            flight.set_timer(SendTimer::RepeatSyn, cx.now.after(AFTER_RESET));
        }
    }

    /// Takes the peer's ISN and options, and enters SYN-RECEIVED.
    fn on_syn(&mut self, syn: &Segment<'_>, cx: &mut Context) {
        let offer = syn.syn_options();
        self.negotiated = self.negotiated.agree(syn, &offer, &self.options);
        self.use_link_mtu(cx);
        if let Some(mtu) = self
            .sender
            .ensure_flight(&self.options, cx)
            .opening
            .reported_mtu
        {
            self.use_reported_mtu(mtu, cx);
        }
        self.sender.path.cwnd = self.sender.path.initial_window();
        self.sender
            .set_window(syn.header.window.into(), syn.header.seq);
        self.receiver.synchronize(
            syn.header.seq,
            syn_window(&self.options, &cx.config),
            cx.now,
        );
        self.note_segment(syn, cx);
        self.state = State::SynReceived;
        self.update_fast_open_cache(syn, &offer, cx);
    }

    /// RFC 9293 §3.10.7.4, fifth step, in SYN-RECEIVED.
    pub(super) fn on_ack_of_syn(
        &mut self,
        segment: &Segment<'_>,
        cx: &mut Context,
    ) -> Result<(), Discard> {
        let ack = segment.header.ack;
        if !self.acks_syn(ack) {
            cx.reset_sender_of(segment);
            return Err(Discard::BadAck);
        }
        // A Fast Open counts against its client's limits only now, as its SYN may be a replay.
        if self.listener.is_some() {
            let admission = cx.admit(&self.flow)?;
            cx.clients.assign(self.id.index, admission);
        }
        let iss = self.sender.una;
        let flight = self.sender.ensure_flight(&self.options, cx);
        let sent = (flight.opening.first_sent_at, flight.opening.is_repeated);
        let handshake = HandshakeRtt::measure(segment, &self.clock, sent, flight.timeouts, cx);
        flight.on_progress(cx.now);
        self.establish(handshake);
        if let Some(id) = self.listener {
            if let Some(listener) = cx.listeners.get_mut(id) {
                listener.fast_opens.complete(self.id);
            }
        } else {
            self.user.due |= UserState::CONNECTED;
            // RFC 7413 §4.2.2: what the peer did not take from our SYN is sent anew.
            cx.counters.add(Counter::FastOpens, (ack != iss + 1).into());
            (self.sender.una, self.sender.nxt) = (ack, ack);
            let unacked = self.sender.unsent() as usize;
            self.sender
                .ensure_flight(&self.options, cx)
                .queue
                .keep_last(unacked);
        }
        Ok(())
    }

    #[inline]
    fn establish(&mut self, handshake: HandshakeRtt) {
        self.sender.una += 1;
        self.state = if self.sender.fin_queued {
            State::FinWait1
        } else {
            State::Established
        };
        self.user.soft_error = None;
        let path = &mut self.sender.path;
        match handshake.rtt {
            Some(rtt) => path.rtt.on_sample(rtt),
            None if handshake.losses > 0 => path.rtt.on_handshake_timeout(),
            None => {}
        }
        // RFC 6928 §2.
        if handshake.losses > 1 {
            path.cwnd = path.mss;
        }
    }

    pub(super) fn force_syn(&mut self, cx: &mut Context) {
        self.sender.ensure_flight(&self.options, cx).forced = Some(Forced::Syn);
    }

    /// The retransmission timer expired before the handshake was done.
    pub(super) fn on_handshake_timeout(&mut self, cx: &mut Context) {
        let retries = if self.listener.is_some() {
            cx.config.syn_ack_retries
        } else {
            cx.config.syn_retries
        };
        // A middlebox may be dropping SYNs with data or ECN (RFC 7413 §4.1.3.1, RFC 3168 §6.1.1.1).
        if self.state == State::SynSent {
            self.negotiated.ecn = false;
            self.give_up_fast_open(FastOpenFailure::InHandshake, cx);
        }
        let flight = self.sender.ensure_flight(&self.options, cx);
        if flight.timeouts >= retries {
            return self.give_up(cx);
        }
        flight.timeouts += 1;
        flight.opening.was_repeated_early = false;
        flight.forced = Some(Forced::Syn);
    }

    /// Sends our SYN or SYN-ACK if one is due.
    pub(super) fn send_syn(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Blocked> {
        let is_syn_ack = self.state == State::SynReceived;
        let Some(flight) = self
            .sender
            .flight
            .as_mut()
            .filter(|flight| flight.forced == Some(Forced::Syn))
        else {
            return Ok(());
        };
        let (iss, timeouts) = (self.sender.una, flight.timeouts);
        let mut offer = self
            .negotiated
            .syn_options(&self.flow, &self.options, cx.link.mtu);
        egress.route(&self.flow).limit(&mut offer, &self.flow);
        let len = if is_syn_ack || timeouts > 0 {
            0
        } else {
            self.offer_fast_open(&mut offer, cx)
        };
        // Data on the peer's SYN uses window until it is read.
        let window = if is_syn_ack {
            window_field(self.receiver.offer(0, self.sender.path.mss), 0)
        } else {
            syn_window(&self.options, &cx.config)
        };
        let header = Header {
            seq: iss,
            ack: if is_syn_ack {
                self.receiver.nxt
            } else {
                Seq(0)
            },
            flags: self.negotiated.syn_flags(is_syn_ack),
            window,
            ..Header::default()
        };
        let options = OptionList::for_syn(&offer, self.clock.stamp(&self.negotiated, cx));
        self.emit(&Outgoing::new(header, options.as_bytes(), len), cx, egress)?;
        if is_syn_ack {
            self.receiver.on_ack_sent(window.into(), false, cx.now);
        }
        let is_first = self.sender.nxt == iss;
        self.sender.nxt = self.sender.nxt.max(iss + 1 + len);
        self.retransmissions += u32::from(timeouts > 0);
        cx.counters.add(Counter::Retransmits, (timeouts > 0).into());
        let timeout = backed_off(self.sender.path.rtt.timeout(), timeouts);
        let flight = self.sender.ensure_flight(&self.options, cx);
        flight.forced = None;
        flight.opening.is_repeated = !is_first;
        if is_first {
            flight.opening.first_sent_at = cx.now;
        }
        // A repeated SYN must not push our own timer back.
        if flight.timer != SendTimer::Retransmit {
            flight.set_timer(SendTimer::Retransmit, cx.now.after(timeout));
        }
        Ok(())
    }
}
