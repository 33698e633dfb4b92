//! Passive opens that keep no state until a cookie comes back.

use std::sync::Arc;

use shunt_wire::{Flags, Segment, Seq, SynOptions};

use super::Engine;
use super::passive::syn_ack;
use crate::cookie::{self, CookieKeys};
use crate::negotiation::Terms;
use crate::store::Entry;
use crate::tcb::{Handshake, TimestampClock};
use crate::time::{Micros, SECOND};
use crate::{Application, Counter, Discard, SocketOptions, SynCookies};

/// How long a segment that overtook the first of its connection is met with silence.
const OVERTAKING_GRACE: Micros = 30 * SECOND;

/// The cookies that lately opened a connection, so that a late duplicate of its first segment
/// cannot open it again once it has ended. A newer cookie may displace an older one.
pub(super) struct SpentCookies(Box<[u32]>);

impl SpentCookies {
    const SLOTS: usize = 1 << 14;

    pub fn new() -> Self {
        Self(vec![0; Self::SLOTS].into())
    }

    fn slot(&mut self, flow_hash: u32, cookie: Seq) -> &mut u32 {
        &mut self.0[(flow_hash ^ cookie.0) as usize % Self::SLOTS]
    }
}

impl Engine {
    pub(super) fn cookie_keys(&mut self) -> &CookieKeys {
        let unix_micros = self.cx.now.as_micros().wrapping_add(self.wall_clock_offset);
        self.cookie_keys
            .rotate(&self.secrets.cookie, unix_micros / SECOND)
    }

    pub(super) fn send_cookie(
        &mut self,
        mut handshake: Handshake,
        offer: &SynOptions,
        options: &SocketOptions,
    ) {
        let terms = handshake.terms;
        let kept = SynOptions {
            mss: offer.mss,
            window_scale: offer.window_scale.filter(|_| terms.scaling),
            sack_permitted: terms.sack,
            fast_open: None,
        };
        let cookie = self
            .cookie_keys()
            .make(&handshake.flow, handshake.irs, &kept);
        make_stateless(&mut handshake, cookie);
        if terms.timestamps {
            handshake.clock.offset = self.timestamp_offset(&handshake.flow);
        }
        self.last_cookie = Some(self.cx.now);
        self.cx.counters.count(Counter::CookiesSent);
        let offer = handshake
            .terms
            .syn_options(&handshake.flow, options, &self.cx);
        self.cx
            .reply(syn_ack(&handshake, &offer, &self.cx).with_options_of(options));
    }

    /// Cookies are checked in every mode but `Never`: the XDP program or another host may
    /// have sent this one.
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
        if self.cx.config.syn_cookies == SynCookies::Never
            || ack.has(Flags::SYN)
            || *self.spent_cookies.slot(hash, cookie) == cookie.0
        {
            self.cx.reset_sender_of(ack);
            return Err(Discard::NoConnection);
        }
        let Some(offer) = self.cookie_keys().open(&ack.flow, handshake.irs, cookie) else {
            if self.may_have_overtaken(ack) {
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
        if !self.claim(&ack.flow) {
            return Err(Discard::Unclaimed);
        }
        // What the SYN-ACK promised holds, whoever sent it.
        let promised = Terms {
            scaling: true,
            sack: true,
            timestamps: true,
            ..handshake.terms
        };
        handshake.terms = promised.agree(ack, &offer, &options);
        make_stateless(&mut handshake, cookie);
        // Our timestamps go on from the SYN-ACK's, which another host's clock may have made.
        handshake.clock.offset = echo.unwrap_or(0).wrapping_sub(self.cx.now_millis);
        self.last_cookie = Some(self.cx.now);
        *self.spent_cookies.slot(hash, cookie) = cookie.0;
        self.cx.counters.count(Counter::CookiesAccepted);
        let index = self.adopt(&handshake, options);
        self.table.insert(hash, Entry::Connection(index));
        self.connections.slab[index].complete(ack, None, false);
        self.deliver(index, ack, app)
    }

    /// Whether a segment without a valid cookie may be a later segment of a cookie's connection.
    /// The first will come again, so a reset would only do harm.
    fn may_have_overtaken(&self, segment: &Segment<'_>) -> bool {
        let clock = || TimestampClock {
            offset: self.timestamp_offset(&segment.flow),
            recent: 0,
        };
        self.last_cookie
            .is_some_and(|at| self.cx.now.since(at) < OVERTAKING_GRACE)
            && clock()
                .age_of_echo(segment, OVERTAKING_GRACE, &self.cx)
                .is_some()
    }
}

/// Fixes all that a cookie has no room to remember.
fn make_stateless(handshake: &mut Handshake, cookie: Seq) {
    (handshake.iss, handshake.window) = (cookie, cookie::WINDOW);
    handshake.terms.receive_scale = if handshake.terms.scaling {
        cookie::WINDOW_SCALE
    } else {
        0
    };
    handshake.terms.ecn = false;
}
