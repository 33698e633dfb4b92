//! Passive opens: CLOSED, LISTEN and half-open entries (RFC 9293 §3.10.7.1 and §3.10.7.2).

use std::sync::Arc;

use shunt_wire::{Flags, Header, OptionList, Segment, Seq, SynOptions};

use super::{Engine, Reply, is_addressable};
use crate::congestion::{Rtt, backed_off};
use crate::context::Context;
use crate::negotiation::{Terms, syn_window};
use crate::store::Entry;
use crate::tcb::{Handshake, TimestampClock};
use crate::time::{Micros, is_before};
use crate::{Application, Counter, Discard, Instant, SocketOptions, State, SynCookies};

/// RFC 7413 §5.1: beyond this, a SYN's data waits for the handshake.
const MAX_PENDING_FAST_OPENS: usize = 256;

/// A passive open in SYN-RECEIVED, at a third of the size of a TCB.
pub(super) struct HalfOpen {
    pub handshake: Handshake,
    sent_at: Instant,
    /// On the timestamp clock.
    next_challenge: u32,
    retries: u8,
    /// The SYN-ACK went out more than once, so its ACK cannot be timed.
    is_ambiguous: bool,
    wants_cookie: bool,
}

impl Engine {
    /// `iss` is given when the flow comes straight from TIME-WAIT.
    pub(super) fn on_no_connection(
        &mut self,
        segment: &Segment<'_>,
        hash: u32,
        iss: Option<Seq>,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        if self.cx.now < self.quiet_until {
            return Err(Discard::QuietTime);
        }
        // A segment from its own destination would have us answer ourselves.
        if !is_addressable(&segment.flow) || segment.flow == segment.flow.reversed() {
            return Err(Discard::BadAddress);
        }
        let Some(listener) = self
            .cx
            .listeners
            .matching(&segment.flow)
            .filter(|_| !segment.has(Flags::RST))
        else {
            self.cx.reset_sender_of(segment);
            return Err(Discard::NoConnection);
        };
        let (options, has_room) = (Arc::clone(&listener.options), listener.has_room());
        let handshake = Handshake {
            flow: segment.flow,
            hop: segment.hop,
            iss: Seq(0),
            irs: segment.header.seq,
            terms: Terms::acceptable(&segment.flow, &options, &self.cx.config),
            clock: TimestampClock {
                offset: 0,
                recent: segment.header.timestamps.map_or(0, |stamps| stamps.value),
            },
            listener: listener.id,
            window: syn_window(&options, &self.cx.config),
        };
        if segment.has(Flags::ACK) {
            return self.on_cookie_ack(segment, hash, handshake, options, app);
        }
        if !segment.has(Flags::SYN) || segment.has(Flags::FIN) {
            return Err(Discard::BadFlags);
        }
        self.check_room(has_room)?;
        let offer = segment.syn_options();
        let mut handshake = Handshake {
            terms: handshake.terms.agree(segment, &offer, &options),
            ..handshake
        };
        match self.cx.config.syn_cookies {
            SynCookies::Never if self.half_open.slab.is_full() => {
                return Err(Discard::HalfOpenFull);
            }
            SynCookies::Auto if self.half_open.slab.is_full() => {
                self.send_cookie(handshake, &offer, &options)
            }
            SynCookies::Always => self.send_cookie(handshake, &offer, &options),
            SynCookies::Auto | SynCookies::Never => {
                handshake.iss = iss.unwrap_or_else(|| self.initial_sequence(&segment.flow));
                return self.on_syn(segment, hash, handshake, &offer, options, app);
            }
        }
        Ok(())
    }

    pub(super) fn check_room(&self, listener_has_room: bool) -> Result<(), Discard> {
        if self.connections.slab.is_full() {
            return Err(Discard::ConnectionsFull);
        }
        if listener_has_room {
            Ok(())
        } else {
            Err(Discard::BacklogFull)
        }
    }

    /// Data on a SYN without a Fast Open cookie is not acknowledged, so the peer sends it again.
    fn on_syn(
        &mut self,
        syn: &Segment<'_>,
        hash: u32,
        mut handshake: Handshake,
        offer: &SynOptions,
        options: Arc<SocketOptions>,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        if !self.claim(&syn.flow) {
            return Err(Discard::Unclaimed);
        }
        if handshake.terms.timestamps {
            handshake.clock.offset = self.timestamp_offset(&syn.flow);
        }
        let offered = offer.fast_open.as_ref().filter(|_| options.fast_open);
        let is_known =
            offered.is_some_and(|cookie| *cookie == self.secrets.fast_open_cookie(&syn.flow));
        if is_known && !syn.payload.is_empty() && self.has_room_for_fast_open() {
            self.cx.counters.count(Counter::FastOpens);
            let index = self.adopt(&handshake, options);
            self.table.insert(hash, Entry::Connection(index));
            let tcb = &mut self.connections.slab[index];
            self.pending_fast_opens.push(tcb.id);
            return tcb.fast_open(syn, &mut self.cx, app);
        }
        let wants_cookie = offered.is_some() && !is_known;
        let entry = HalfOpen {
            handshake,
            sent_at: self.cx.now,
            next_challenge: self.cx.now_millis,
            retries: 0,
            is_ambiguous: false,
            wants_cookie,
        };
        let index = self.half_open.slab.insert(|_, _| entry);
        self.table.insert(hash, Entry::HalfOpen(index));
        self.half_open
            .timers
            .set(index, self.cx.now.after(Rtt::default().timeout()));
        self.send_syn_ack(index, &options);
        Ok(())
    }

    fn has_room_for_fast_open(&mut self) -> bool {
        if self.pending_fast_opens.len() == MAX_PENDING_FAST_OPENS {
            let mut pending = std::mem::take(&mut self.pending_fast_opens);
            pending.retain(|id| {
                self.tcb(*id)
                    .is_some_and(|tcb| tcb.state == State::SynReceived)
            });
            self.pending_fast_opens = pending;
        }
        self.pending_fast_opens.len() < MAX_PENDING_FAST_OPENS
    }

    fn send_syn_ack(&mut self, index: u32, options: &SocketOptions) {
        let HalfOpen {
            handshake,
            wants_cookie,
            ..
        } = &self.half_open.slab[index];
        let mut offer = handshake
            .terms
            .syn_options(&handshake.flow, options, &self.cx);
        offer.fast_open = wants_cookie.then(|| self.secrets.fast_open_cookie(&handshake.flow));
        self.cx
            .reply(syn_ack(handshake, &offer, &self.cx).with_options_of(options));
    }

    /// RFC 9293 §3.10.7.4 for SYN-RECEIVED after a passive open. Dropping the entry is the
    /// return to LISTEN.
    pub(super) fn on_half_open(
        &mut self,
        index: u32,
        segment: &Segment<'_>,
        hash: u32,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        let entry = &mut self.half_open.slab[index];
        let (handshake, header) = (entry.handshake, &segment.header);
        let Some(listener) = self.cx.listeners.get(handshake.listener) else {
            self.end_half_open(index);
            return self.on_no_connection(segment, hash, None, app);
        };
        let (options, has_room) = (Arc::clone(&listener.options), listener.has_room());
        if header.flags & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN
            && header.seq == handshake.irs
        {
            entry.is_ambiguous = true;
            entry.handshake.clock.recent = header
                .timestamps
                .map_or(handshake.clock.recent, |stamps| stamps.value);
            // RFC 3168 §6.1.1.1: the peer may have given up on ECN.
            entry.handshake.terms.ecn &= segment.has(Flags::ECE | Flags::CWR);
            self.send_syn_ack(index, &options);
            return Ok(());
        }
        let nxt = handshake.irs + 1;
        let in_window = header.seq.within(nxt, nxt + u32::from(handshake.window));
        if segment.has(Flags::RST) && header.seq == nxt {
            self.cx.counters.count(Counter::ResetsIn);
            self.end_half_open(index);
            return Ok(());
        }
        if segment.has(Flags::ACK) && !segment.has(Flags::RST) && header.ack != handshake.iss + 1 {
            self.cx.reset_sender_of(segment);
            return Err(Discard::BadAck);
        }
        let is_stale = handshake.terms.timestamps
            && header
                .timestamps
                .is_some_and(|stamps| is_before(stamps.value, handshake.clock.recent));
        if !in_window || is_stale || segment.has(Flags::RST) {
            let is_owed = in_window || !segment.has(Flags::RST);
            if is_owed && self.cx.may_challenge(&mut entry.next_challenge, 0) {
                self.cx
                    .reply(bare_ack(&handshake, &self.cx).with_options_of(&options));
            }
            return Err(if is_stale {
                Discard::OldTimestamp
            } else {
                Discard::OutOfWindow
            });
        }
        if segment.has(Flags::SYN) {
            self.end_half_open(index);
            return Err(Discard::UnexpectedSyn);
        }
        if !segment.has(Flags::ACK) {
            return Err(Discard::BadFlags);
        }
        let (rtt, was_retried) = (entry.round_trip(segment, &self.cx), entry.retries > 0);
        self.check_room(has_room)?;
        self.half_open.free(index);
        let connection = self.adopt(&handshake, options);
        self.table
            .replace(hash, Entry::HalfOpen(index), Entry::Connection(connection));
        self.connections.slab[connection].complete(segment, rtt, was_retried);
        self.deliver(connection, segment, app)
    }

    pub(super) fn on_half_open_timer(&mut self, index: u32) {
        let entry = &mut self.half_open.slab[index];
        let listener = self.cx.listeners.get(entry.handshake.listener);
        let Some(listener) = listener.filter(|_| entry.retries < self.cx.config.syn_ack_retries)
        else {
            self.cx.counters.count(Counter::HalfOpenExpired);
            return self.end_half_open(index);
        };
        let options = Arc::clone(&listener.options);
        (entry.retries, entry.is_ambiguous) = (entry.retries + 1, true);
        self.half_open.timers.set(
            index,
            self.cx
                .now
                .after(backed_off(Rtt::default().timeout(), entry.retries)),
        );
        self.cx.counters.count(Counter::Retransmits);
        self.send_syn_ack(index, &options);
    }

    fn end_half_open(&mut self, index: u32) {
        let flow = self.half_open.slab[index].handshake.flow;
        self.forget(&flow, Entry::HalfOpen(index));
        self.half_open.free(index);
    }

    pub(super) fn adopt(&mut self, handshake: &Handshake, options: Arc<SocketOptions>) -> u32 {
        let index = self.add_connection(handshake.flow, handshake.iss, handshake.terms, options);
        self.connections.slab[index].adopt(handshake, self.cx.now);
        self.cx.listeners.on_connected(handshake.listener);
        self.cx.counters.count(Counter::PassiveOpens);
        index
    }
}

impl HalfOpen {
    fn round_trip(&self, ack: &Segment<'_>, cx: &Context) -> Option<Micros> {
        let elapsed = cx.now.since(self.sent_at);
        if !self.is_ambiguous {
            return Some(elapsed);
        }
        self.handshake.clock.age_of_echo(ack, elapsed, cx)
    }
}

pub(super) fn syn_ack(handshake: &Handshake, offer: &SynOptions, cx: &Context) -> Reply {
    let flags = Reply::syn_flags(true, &handshake.terms);
    let header = Header {
        seq: handshake.iss,
        ack: handshake.irs + 1,
        flags,
        window: handshake.window,
        ..Header::default()
    };
    let mut reply = Reply::new(handshake.flow, handshake.hop, header);
    reply.options = OptionList::for_syn(offer, handshake.clock.stamp(&handshake.terms, cx));
    reply
}

fn bare_ack(handshake: &Handshake, cx: &Context) -> Reply {
    let header = Header {
        seq: handshake.iss + 1,
        ack: handshake.irs + 1,
        flags: Flags::ACK,
        window: handshake.window >> handshake.terms.receive_scale,
        urgent: 0,
        timestamps: handshake.clock.stamp(&handshake.terms, cx),
    };
    Reply::new(handshake.flow, handshake.hop, header)
}
