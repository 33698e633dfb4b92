//! Data on a SYN (RFC 7413 §4.2), as a server and as a client.

use shunt_wire::{Flags, Segment, SynOptions};

use super::application::Application;
use super::input::Text;
use super::{Tcb, UserState};
use crate::Discard;
use crate::context::Context;
use crate::fast_open::{FastOpenFailure, cookie_of};
use crate::flight::FastOpen;
use crate::time::{Micros, SECOND};

/// Room for options on a SYN that carries data.
const MAX_OPTIONS: u32 = 40;
/// Timeouts in a row that suggest a middlebox which cuts a connection off after such a SYN.
const BLACK_HOLE_TIMEOUTS: u8 = 3;
const BLACK_HOLE_WITHIN: Micros = 60 * SECOND;

impl Tcb {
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

    /// Adds a cookie or a request for one, and returns how much data may go on the SYN.
    pub(super) fn offer_fast_open(&mut self, offer: &mut SynOptions, cx: &mut Context) -> u32 {
        // A signature leaves no room for a cookie.
        if !self.options.fast_open
            || self.negotiated.signed()
            || cx.fast_open_cache.is_paused(&self.flow, cx.now)
        {
            return 0;
        }
        self.sender
            .ensure_flight(&self.options, cx)
            .opening
            .fast_open = FastOpen::Offered;
        let cached = cx.fast_open_cache.get(&self.flow);
        offer.fast_open = Some(
            cached
                .map(|cached| cached.cookie.clone())
                .unwrap_or_default(),
        );
        let mss = cached
            .map_or(0, |cached| cached.peer_mss)
            .min(offer.mss.unwrap_or(0));
        self.sender
            .queued()
            .min(u32::from(mss).saturating_sub(MAX_OPTIONS))
    }

    /// Learns from the peer's SYN-ACK for the next connection. A cookie that we did not ask for
    /// is ignored.
    pub(super) fn update_fast_open_cache(
        &mut self,
        syn: &Segment<'_>,
        offer: &SynOptions,
        cx: &mut Context,
    ) {
        let attempt = self
            .sender
            .ensure_flight(&self.options, cx)
            .opening
            .fast_open;
        if attempt == FastOpen::Untried || !syn.has(Flags::ACK) {
            return;
        }
        let cookie = cookie_of(offer).filter(|cookie| !cookie.is_empty());
        cx.fast_open_cache
            .update(&self.flow, cookie, self.negotiated.peer_mss);
        let first_byte = self.sender.una + 1;
        if cookie.is_some() || syn.header.ack != first_byte {
            cx.fast_open_cache.on_success(&self.flow);
        } else if self.sender.nxt != first_byte {
            self.give_up_fast_open(FastOpenFailure::InHandshake, cx);
        }
    }

    /// After a negative response (§4.1.3.1), SYNs to this server have no Fast Open option for a while.
    pub(super) fn give_up_fast_open(&mut self, failure: FastOpenFailure, cx: &mut Context) {
        let opening = &mut self.sender.ensure_flight(&self.options, cx).opening;
        if opening.fast_open == FastOpen::Offered {
            opening.fast_open = FastOpen::GivenUp;
            cx.fast_open_cache.on_failure(&self.flow, failure, cx.now);
        }
    }

    /// Some middleboxes let the handshake through, and drop what follows it.
    pub(super) fn detect_fast_open_black_hole(&mut self, timeouts: u8, cx: &mut Context) {
        let opened_at = self
            .sender
            .ensure_flight(&self.options, cx)
            .opening
            .first_sent_at;
        if timeouts == BLACK_HOLE_TIMEOUTS && cx.now.since(opened_at) < BLACK_HOLE_WITHIN {
            self.give_up_fast_open(FastOpenFailure::AfterHandshake, cx);
        }
    }
}
