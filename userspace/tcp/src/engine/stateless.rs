//! Passive opens that keep no state until a cookie comes back.

use std::sync::Arc;

use shunt_wire::{Flags, Segment, Seq, SynOptions};

use super::Engine;
use crate::cookie;
use crate::handshake::{Handshake, HandshakeRtt, TimestampClock};
use crate::store::Entry;
use crate::time::{Micros, SECOND};
use crate::{Application, Counter, Discard, SocketOptions, SynCookies};

/// How long a segment that overtook the first of its connection is met with silence.
const REORDERING_GRACE: Micros = 30 * SECOND;
/// An older echo says more about another host's clock, or a lost ACK, than about the path.
const MAX_ECHO_RTT: Micros = 3 * SECOND;

impl Engine {
    fn unix_seconds(&self) -> u64 {
        self.cx.now.as_micros().wrapping_add(self.wall_clock_offset) / SECOND
    }

    pub(super) fn open_cookie(&mut self, ack: &Segment<'_>, hash: u32) -> Option<SynOptions> {
        if self.cx.config.syn_cookies == SynCookies::Never || ack.has(Flags::SYN) {
            return None;
        }
        self.cookies.open(ack, hash, self.unix_seconds())
    }

    pub(super) fn send_cookie(
        &mut self,
        mut handshake: Handshake,
        offer: &SynOptions,
        options: &SocketOptions,
    ) {
        let negotiated = handshake.negotiated;
        let kept = SynOptions {
            mss: offer.mss,
            window_scale: offer.window_scale.filter(|_| negotiated.scaling()),
            sack_permitted: negotiated.sack,
            fast_open: None,
        };
        let cookie = self
            .cookies
            .make(&handshake.flow, handshake.irs, &kept, self.unix_seconds());
        make_stateless(&mut handshake, cookie);
        if negotiated.timestamps {
            handshake.clock.offset = self.timestamp_offset(self.timestamp_key, &handshake.flow);
        }
        self.cookies.last_used = Some(self.cx.now);
        self.cx.counters.count(Counter::CookiesSent);
        let offer = handshake
            .negotiated
            .syn_options(&handshake.flow, options, self.cx.link.mtu);
        self.cx
            .reply(handshake.syn_ack(offer, &self.cx).with_options_of(options));
    }

    pub(super) fn on_cookie_ack(
        &mut self,
        ack: &Segment<'_>,
        hash: u32,
        mut handshake: Handshake,
        options: Arc<SocketOptions>,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        let (cookie, echo) = (
            ack.header.ack - 1,
            ack.header.timestamps.map(|stamps| stamps.echo),
        );
        handshake.irs = ack.header.seq - 1;
        let Some(offer) = self.open_cookie(ack, hash) else {
            if self.may_be_reordered(ack, hash) {
                return Err(Discard::BadCookie);
            }
            self.cx.reset_sender_of(ack);
            return Err(Discard::NoConnection);
        };
        self.check_room(
            self.cx
                .listeners
                .get(handshake.listener)
                .is_some_and(|listener| listener.has_room()),
        )?;
        let admission = self.cx.admit(&ack.flow)?;
        if !self.claim(&ack.flow) {
            self.cx.clients.cancel(admission);
            return Err(Discard::Unclaimed);
        }
        // What the SYN-ACK promised holds, whoever sent it.
        let promised = handshake.negotiated.with_cookie_options();
        handshake.negotiated = promised.agree(ack, &offer, &options);
        make_stateless(&mut handshake, cookie);
        // Our timestamps go on from the SYN-ACK's, which another host's clock may have made.
        handshake.clock.offset = echo.unwrap_or(0).wrapping_sub(self.cx.now_millis);
        self.cookies.last_used = Some(self.cx.now);
        self.cookies.mark_used(ack, hash);
        self.cx.counters.count(Counter::CookiesAccepted);
        let index = self.adopt(&handshake, options);
        self.cx.clients.assign(index, admission);
        self.table.insert(hash, Entry::Connection(index));
        let rtt = self.age_of_cookie(ack, MAX_ECHO_RTT);
        self.connections.slab[index].complete(
            ack,
            HandshakeRtt { rtt, losses: 0 },
            &mut self.cx,
            app,
        )
    }

    /// Whether a segment without a valid cookie may be a later segment of a cookie's connection.
    /// The first will come again, so a reset would only do harm.
    fn may_be_reordered(&self, segment: &Segment<'_>, hash: u32) -> bool {
        let is_recent = |at| self.cx.now.since(at) < REORDERING_GRACE;
        (self.cookies.last_used.is_some_and(is_recent) || self.cookies.is_program_answering())
            && !segment.has(Flags::SYN)
            && !self.cookies.is_used(segment, hash)
            && self.age_of_cookie(segment, REORDERING_GRACE).is_some()
    }

    /// Nothing remembers when a cookie left, but its timestamp comes back (RFC 7323 §4.1).
    fn age_of_cookie(&self, segment: &Segment<'_>, limit: Micros) -> Option<Micros> {
        let clock = TimestampClock {
            offset: self.timestamp_offset(self.timestamp_key, &segment.flow),
            recent: 0,
        };
        clock.age_of_echo(segment, limit, &self.cx)
    }
}

/// Fixes all that a cookie has no room to remember.
fn make_stateless(handshake: &mut Handshake, cookie: Seq) {
    (handshake.iss, handshake.window) = (cookie, cookie::WINDOW);
    handshake.negotiated.receive_scale = if handshake.negotiated.scaling() {
        cookie::WINDOW_SCALE
    } else {
        0
    };
    handshake.negotiated.ecn = false;
}
