//! Passive opens: CLOSED, LISTEN and half-open entries (RFC 9293 §3.10.7.1 and §3.10.7.2).

use std::sync::Arc;

use shunt_wire::{FastOpenCookie, Flags, IcmpError, IcmpKind, Segment, Seq, SynOptions};

use super::entries::HalfOpen;
use super::{Engine, is_addressable};
use crate::congestion::{Rtt, backed_off};
use crate::fast_open::cookie_of;
use crate::handshake::{Handshake, HandshakeRtt, TimestampClock};
use crate::negotiation::{Negotiated, syn_window};
use crate::store::Entry;
use crate::time::is_before;
use crate::{Application, Counter, Discard, SocketOptions, SynCookies};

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
            negotiated: Negotiated::acceptable(&segment.flow, &options, &self.cx.config),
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
        self.cx.clients.check(&segment.flow.remote, self.cx.now)?;
        let offer = segment.syn_options();
        let mut handshake = Handshake {
            negotiated: handshake.negotiated.agree(segment, &offer, &options),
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
        let slab = &self.connections.slab;
        if slab.len() - self.outgoing >= self.cx.config.max_connections as usize || slab.is_full() {
            return Err(Discard::ConnectionsFull);
        }
        if listener_has_room {
            Ok(())
        } else {
            Err(Discard::BacklogFull)
        }
    }

    /// Data on a SYN without a Fast Open cookie is not acknowledged, so the peer sends it again.
    #[inline(always)]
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
        if handshake.negotiated.timestamps {
            handshake.clock.offset = self.timestamp_offset(self.timestamp_key, &syn.flow);
        }
        let offered =
            cookie_of(offer).filter(|_| options.fast_open && !handshake.negotiated.signed());
        let mut granted = offered.map(|_| self.secrets.fast_open_cookie(&syn.flow));
        let is_known = granted
            .take_if(|cookie| Some(&*cookie) == offered)
            .is_some();
        if is_known && let Some(index) = self.adopt_fast_open(&handshake, &options) {
            self.table.insert(hash, Entry::Connection(index));
            return self.connections.slab[index].fast_open(syn, &mut self.cx, app);
        }
        let entry = HalfOpen {
            handshake,
            first_sent_at: self.cx.now,
            next_challenge: self.cx.now_millis,
            timeouts: 0,
            is_repeated: false,
        };
        let index = self.half_open.slab.insert(|_, _| entry);
        self.table.insert(hash, Entry::HalfOpen(index));
        self.half_open
            .timers
            .set(index, self.cx.now.after(Rtt::default().timeout()));
        self.send_syn_ack(index, granted, &options);
        Ok(())
    }

    /// `None` at the listener's limit, where a SYN's data waits for the handshake.
    fn adopt_fast_open(
        &mut self,
        handshake: &Handshake,
        options: &Arc<SocketOptions>,
    ) -> Option<u32> {
        let pending = &mut self.cx.listeners.get_mut(handshake.listener)?.fast_opens;
        if !pending.has_room(options.max_pending_fast_opens, self.cx.now) {
            return None;
        }
        self.cx.counters.count(Counter::FastOpens);
        let index = self.adopt(handshake, Arc::clone(options));
        let pending = &mut self.cx.listeners.get_mut(handshake.listener)?.fast_opens;
        pending.begin(self.connections.slab[index].id, self.cx.now);
        Some(index)
    }

    /// Only the first carries a cookie, which may be why it was lost (RFC 7413 §4.2.2).
    #[inline(always)]
    fn send_syn_ack(
        &mut self,
        index: u32,
        cookie: Option<FastOpenCookie>,
        options: &SocketOptions,
    ) {
        let handshake = &self.half_open.slab[index].handshake;
        let mut offer =
            handshake
                .negotiated
                .syn_options(&handshake.flow, options, self.cx.link.mtu);
        offer.fast_open = cookie;
        self.cx
            .reply(handshake.syn_ack(offer, &self.cx).with_options_of(options));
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
            entry.is_repeated = true;
            entry.handshake.clock.recent = header
                .timestamps
                .map_or(handshake.clock.recent, |stamps| stamps.value);
            // RFC 3168 §6.1.1.1: the peer may have given up on ECN.
            entry.handshake.negotiated.ecn &= segment.has(Flags::ECE | Flags::CWR);
            self.send_syn_ack(index, None, &options);
            return Ok(());
        }
        let nxt = handshake.irs + 1;
        // As on a connection, only a pure ACK may sit on the right edge.
        let is_pure_ack = segment.sequence_len() == 0 && !segment.has(Flags::RST);
        let in_window = header.seq - nxt < u32::from(handshake.window) + u32::from(is_pure_ack);
        if segment.has(Flags::RST) && header.seq == nxt {
            self.cx.counters.count(Counter::ResetsIn);
            self.end_half_open(index);
            return Ok(());
        }
        if segment.has(Flags::ACK) && !segment.has(Flags::RST) && header.ack != handshake.iss + 1 {
            self.cx.reset_sender_of(segment);
            return Err(Discard::BadAck);
        }
        let is_stale = handshake.negotiated.timestamps
            && header
                .timestamps
                .is_some_and(|stamps| is_before(stamps.value, handshake.clock.recent));
        if !in_window || is_stale || segment.has(Flags::RST) {
            let is_owed = in_window || !segment.has(Flags::RST);
            if is_owed && self.cx.may_challenge(&mut entry.next_challenge, 0) {
                self.cx
                    .reply(handshake.bare_ack(&self.cx).with_options_of(&options));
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
        let sent = (entry.first_sent_at, entry.is_repeated);
        let rtt = HandshakeRtt::measure(segment, &handshake.clock, sent, entry.timeouts, &self.cx);
        self.check_room(has_room)?;
        let admission = self.cx.admit(&segment.flow)?;
        self.half_open.free(index);
        let connection = self.adopt(&handshake, options);
        self.cx.clients.assign(connection, admission);
        self.table
            .replace(hash, Entry::HalfOpen(index), Entry::Connection(connection));
        self.connections.slab[connection].complete(segment, rtt, &mut self.cx, app)
    }

    /// A SYN-ACK that cannot be delivered is not worth repeating (RFC 5461 §4.1).
    pub(super) fn on_half_open_icmp(
        &mut self,
        index: u32,
        error: &IcmpError,
    ) -> Result<(), Discard> {
        let is_final = matches!(error.kind, IcmpKind::Unreachable | IcmpKind::Refused);
        if !is_final || error.seq != self.half_open.slab[index].handshake.iss {
            return Err(Discard::BadIcmp);
        }
        self.cx.counters.count(Counter::IcmpErrors);
        self.end_half_open(index);
        Ok(())
    }

    pub(super) fn on_half_open_timer(&mut self, index: u32) {
        let entry = &mut self.half_open.slab[index];
        let listener = self.cx.listeners.get(entry.handshake.listener);
        let Some(listener) = listener.filter(|_| entry.timeouts < self.cx.config.syn_ack_retries)
        else {
            self.cx.counters.count(Counter::HalfOpenExpired);
            return self.end_half_open(index);
        };
        let options = Arc::clone(&listener.options);
        (entry.timeouts, entry.is_repeated) = (entry.timeouts + 1, true);
        self.half_open.timers.set(
            index,
            self.cx
                .now
                .after(backed_off(Rtt::default().timeout(), entry.timeouts)),
        );
        self.cx.counters.count(Counter::Retransmits);
        self.send_syn_ack(index, None, &options);
    }

    fn end_half_open(&mut self, index: u32) {
        let flow = self.half_open.slab[index].handshake.flow;
        self.forget(&flow, Entry::HalfOpen(index));
        self.half_open.free(index);
    }

    #[inline(never)]
    pub(super) fn adopt(&mut self, handshake: &Handshake, options: Arc<SocketOptions>) -> u32 {
        let index =
            self.add_connection(handshake.flow, handshake.iss, handshake.negotiated, options);
        self.connections.slab[index].adopt(handshake, self.cx.now);
        self.cx.listeners.on_connected(handshake.listener);
        self.cx.counters.count(Counter::PassiveOpens);
        index
    }
}
