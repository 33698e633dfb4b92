//! Opening a connection: SYN-SENT, SYN-RECEIVED and Fast Open (RFC 9293 §3.10.7.3, RFC 7413).

use shunt_wire::{Flags, FlowKey, Header, Hop, OptionList, Segment, Seq, SeqRange, SynOptions};

use super::input::Text;
use super::output::Dry;
use super::receiver::{AckOwed, window_field};
use super::sender::{Alarm, Forced};
use super::{Tcb, TimestampClock, UNROUTED, UserState, path_mtu};
use crate::congestion::backed_off;
use crate::context::Context;
use crate::engine::Reply;
use crate::fast_open::Ticket;
use crate::negotiation::{Terms, syn_window};
use crate::time::{MILLISECOND, Micros, SECOND};
use crate::{Application, CloseReason, Counter, Discard, Egress, Instant, ListenerId, State};

/// As long as Linux tries ARP.
const ROUTE_TIMEOUT: Micros = 3 * SECOND;
/// Room for options on a SYN that carries data.
const MAX_OPTIONS: u32 = 40;

/// What a passive open has settled by the time it sends its SYN-ACK.
#[derive(Clone, Copy)]
pub(crate) struct Handshake {
    pub flow: FlowKey,
    pub hop: Hop,
    pub iss: Seq,
    pub irs: Seq,
    pub terms: Terms,
    pub clock: TimestampClock,
    pub listener: ListenerId,
    /// The window of our SYN-ACK.
    pub window: u16,
}

impl Tcb {
    /// An active open: the SYN leaves at the next poll, with any data written by then.
    pub fn open(&mut self, timestamp_offset: u32, cx: &mut Context) {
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

    /// Finishes a passive open whose SYN-ACK was acknowledged. `rtt` is how long that took.
    #[inline]
    pub fn complete(&mut self, ack: &Segment<'_>, rtt: Option<Micros>, was_retried: bool) {
        self.sender.set_window(
            u32::from(ack.header.window) << self.terms.send_scale,
            ack.header.seq,
        );
        self.establish(rtt, was_retried);
        self.user.due |= UserState::CONNECTED;
    }

    /// Accepts the data on a SYN with a valid cookie (RFC 7413 §4.2.2).
    pub fn fast_open(
        &mut self,
        syn: &Segment<'_>,
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        self.sender
            .set_window(syn.header.window.into(), syn.header.seq);
        self.sender.nxt = self.sender.una;
        self.force_syn(cx);
        self.user.due |= UserState::CONNECTED;
        let bytes = &syn.payload[..syn.payload.len().min(self.receiver.window() as usize)];
        self.on_text_and_fin(
            &Text {
                seq: self.receiver.nxt,
                bytes,
                fin: false,
            },
            cx,
            app,
        )
    }

    /// Handles what only an opening connection can receive, and returns what is left of the
    /// segment for the general steps.
    #[inline]
    pub(super) fn on_opening_segment<'a>(
        &mut self,
        segment: &Segment<'a>,
        cx: &mut Context,
    ) -> Result<Option<Segment<'a>>, Discard> {
        if !self.state.is_opening() {
            return Ok(Some(*segment));
        }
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
            cx.reset_sender_of(segment);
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
            && self.terms.timestamps
            && segment
                .header
                .timestamps
                .is_some_and(|stamps| stamps.echo != 0 && is_foreign(stamps.echo))
        {
            cx.reset_sender_of(segment);
            return Err(Discard::BadEcho);
        }
        Ok(())
    }

    /// Takes the peer's ISN and options, and enters SYN-RECEIVED.
    fn on_syn(&mut self, syn: &Segment<'_>, cx: &mut Context) {
        let offer = syn.syn_options();
        self.terms = self.terms.agree(syn, &offer, &self.options);
        self.sender.path.mss = path_mtu::mss_for(cx.link.mtu, &self.flow, &self.terms);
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
        if let Some(cookie) = offer
            .fast_open
            .filter(|cookie| self.options.fast_open && !cookie.is_empty())
        {
            cx.tickets.remember(
                &self.flow,
                Ticket {
                    cookie,
                    peer_mss: self.terms.peer_mss,
                },
            );
        }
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
        let (iss, is_active) = (self.sender.una, self.listener.is_none());
        let flight = self.sender.busy(&self.options, cx);
        let was_retried = flight.timeouts > 0;
        let rtt = flight
            .recovery
            .take_syn_time(iss)
            .filter(|_| !was_retried)
            .map(|sent_at| cx.now.since(sent_at))
            .or_else(|| {
                self.clock
                    .age_of_echo(segment, cx.now.since(flight.waiting_since), cx)
            });
        flight.on_progress(cx.now);
        flight.backoff = 0;
        self.establish(rtt, was_retried);
        if is_active {
            self.user.due |= UserState::CONNECTED;
            // RFC 7413 §4.2.2: what the peer did not take from our SYN is sent anew.
            cx.counters.add(Counter::FastOpens, (ack != iss + 1).into());
            (self.sender.una, self.sender.nxt) = (ack, ack);
            let unacked = self.sender.unsent() as usize;
            self.sender.busy(&self.options, cx).queue.keep_last(unacked);
        }
        Ok(())
    }

    #[inline]
    fn establish(&mut self, rtt: Option<Micros>, was_retried: bool) {
        self.sender.una += 1;
        self.state = if self.sender.fin_queued {
            State::FinWait1
        } else {
            State::Established
        };
        self.soft_error = None;
        if let Some(rtt) = rtt {
            self.sender.path.rtt.on_sample(rtt);
        }
        if was_retried {
            // RFC 5681 §3.1.
            self.sender.path.cwnd = self.sender.path.mss;
            self.sender.path.rtt.on_handshake_timeout();
        }
    }

    fn force_syn(&mut self, cx: &mut Context) {
        self.sender.busy(&self.options, cx).forced = Some(Forced::Syn);
    }

    /// The retransmission timer expired before the handshake was done.
    pub(super) fn on_handshake_timeout(&mut self, cx: &mut Context) {
        let retries = if self.listener.is_some() {
            cx.config.syn_ack_retries
        } else {
            cx.config.syn_retries
        };
        let flight = self.sender.busy(&self.options, cx);
        if flight.timeouts >= retries {
            return self.give_up(cx);
        }
        flight.timeouts += 1;
        flight.forced = Some(Forced::Syn);
        // A middlebox may be dropping SYNs with data or ECN (RFC 7413 §4.1.3.1, RFC 3168 §6.1.1.1).
        if self.state == State::SynSent {
            self.terms.ecn = false;
            cx.tickets.forget(&self.flow);
        }
    }

    /// Sends our SYN or SYN-ACK if one is due.
    pub(super) fn send_syn(
        &mut self,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Dry> {
        let is_syn_ack = self.state == State::SynReceived;
        let Some(flight) = self
            .sender
            .flight
            .as_mut()
            .filter(|flight| flight.forced == Some(Forced::Syn))
        else {
            return Ok(());
        };
        if !is_syn_ack && self.hop == Hop::UNKNOWN {
            let waited = cx.now.since(flight.waiting_since);
            flight.set_alarm(
                Alarm::Route,
                cx.now.after((waited / 4).max(MILLISECOND / 4)),
            );
            self.routed_in = UNROUTED;
            if waited >= ROUTE_TIMEOUT {
                self.end(CloseReason::Unreachable);
            }
            return Ok(());
        }
        let (iss, timeouts) = (self.sender.una, flight.timeouts);
        let mut offer = self.terms.syn_options(&self.flow, &self.options, cx);
        let len = if is_syn_ack || self.sender.nxt != iss {
            0
        } else {
            self.offer_fast_open(&mut offer, cx)
        };
        let header = Header {
            seq: iss,
            ack: if is_syn_ack {
                self.receiver.nxt
            } else {
                Seq(0)
            },
            flags: Reply::syn_flags(is_syn_ack, &self.terms),
            // Data on the peer's SYN has used some of the window.
            window: if is_syn_ack {
                window_field(self.receiver.window(), 0)
            } else {
                syn_window(&self.options, &cx.config)
            },
            ..Header::default()
        };
        let options = OptionList::for_syn(&offer, self.clock.stamp(&self.terms, cx));
        self.emit(&header, options.as_bytes(), (0, len), false, cx, egress)?;
        if is_syn_ack {
            self.receiver.on_ack_sent(0, false);
        }
        let is_first = self.sender.nxt == iss;
        self.sender.nxt = self.sender.nxt.max(iss + 1 + len);
        self.retransmissions += u32::from(timeouts > 0);
        cx.counters.add(Counter::Retransmits, (timeouts > 0).into());
        let timeout = backed_off(self.sender.path.rtt.timeout(), timeouts);
        let flight = self.sender.busy(&self.options, cx);
        flight.forced = None;
        if is_first {
            flight
                .recovery
                .on_sent(0, SeqRange::new(iss, iss + 1), cx.now);
        }
        // A repeated SYN must not push our own timer back.
        if flight.alarm != Alarm::Retransmit {
            flight.set_alarm(Alarm::Retransmit, cx.now.after(timeout));
        }
        Ok(())
    }

    /// Adds a cookie or a request for one, and returns how much data may go on the SYN.
    fn offer_fast_open(&self, offer: &mut SynOptions, cx: &Context) -> u32 {
        if !self.options.fast_open {
            return 0;
        }
        let ticket = cx.tickets.get(&self.flow);
        offer.fast_open = Some(
            ticket
                .map(|ticket| ticket.cookie.clone())
                .unwrap_or_default(),
        );
        let mss = ticket
            .map_or(0, |ticket| ticket.peer_mss)
            .min(offer.mss.unwrap_or(0));
        self.sender
            .queued()
            .min(u32::from(mss).saturating_sub(MAX_OPTIONS))
    }
}
