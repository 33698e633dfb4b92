//! What a handshake settles and measures, with or without a TCB.

use shunt_wire::{Flags, FlowKey, Header, Hop, Segment, Seq, SynOptions, Timestamps};

use crate::context::Context;
use crate::negotiation::Negotiated;
use crate::replies::Reply;
use crate::time::{MILLISECOND, Micros};
use crate::{Instant, ListenerId};

/// RFC 7323's state.
#[derive(Clone, Copy, Default)]
pub(crate) struct TimestampClock {
    /// Added to the engine's clock.
    pub offset: u32,
    /// TS.Recent.
    pub recent: u32,
}

impl TimestampClock {
    /// How long ago we sent the timestamp that `segment` echoes (RFC 7323 §4.1), if that is
    /// no more than `limit`.
    pub fn age_of_echo(
        &self,
        segment: &Segment<'_>,
        limit: Micros,
        cx: &Context,
    ) -> Option<Micros> {
        let echo = segment.header.timestamps?.echo;
        cx.now.age_of(echo.wrapping_sub(self.offset), limit)
    }

    #[inline]
    pub fn stamp(&self, negotiated: &Negotiated, cx: &Context) -> Option<Timestamps> {
        negotiated.timestamps.then_some(self.read(cx))
    }

    #[inline]
    pub fn read(&self, cx: &Context) -> Timestamps {
        Timestamps {
            value: cx.now_millis.wrapping_add(self.offset),
            echo: self.recent,
        }
    }
}

/// What a passive open has settled by the time it sends its SYN-ACK.
#[derive(Clone, Copy)]
pub(crate) struct Handshake {
    pub flow: FlowKey,
    pub hop: Hop,
    pub iss: Seq,
    pub irs: Seq,
    pub negotiated: Negotiated,
    pub clock: TimestampClock,
    pub listener: ListenerId,
    /// The window of our SYN-ACK.
    pub window: u16,
}

impl Handshake {
    #[inline]
    pub fn syn_ack(&self, offer: SynOptions, cx: &Context) -> Reply {
        let header = Header {
            seq: self.iss,
            ack: self.irs + 1,
            flags: self.negotiated.syn_flags(true),
            window: self.window,
            urgent: 0,
            timestamps: self.clock.stamp(&self.negotiated, cx),
        };
        let mut reply = Reply::new(self.flow, self.hop, header);
        reply.offer = Some(offer);
        reply
    }

    pub fn bare_ack(&self, cx: &Context) -> Reply {
        let header = Header {
            seq: self.iss + 1,
            ack: self.irs + 1,
            flags: Flags::ACK,
            window: self.window >> self.negotiated.receive_scale,
            urgent: 0,
            timestamps: self.clock.stamp(&self.negotiated, cx),
        };
        Reply::new(self.flow, self.hop, header)
    }
}

/// What the wait for the ACK of our SYN says about the path.
#[derive(Clone, Copy)]
pub(crate) struct HandshakeRtt {
    pub rtt: Option<Micros>,
    /// Timeouts that the ACK does not show to have been needless.
    pub losses: u8,
}

impl HandshakeRtt {
    /// Once the SYN has been repeated, only an echo can time it (RFC 6298 §3).
    #[inline]
    pub fn measure(
        ack: &Segment<'_>,
        clock: &TimestampClock,
        (first_sent_at, is_repeated): (Instant, bool),
        timeouts: u8,
        cx: &Context,
    ) -> Self {
        let elapsed = cx.now.since(first_sent_at);
        let rtt = if is_repeated {
            clock.age_of_echo(ack, elapsed, cx)
        } else {
            Some(elapsed)
        };
        let answers_first = rtt.is_some_and(|rtt| rtt + MILLISECOND >= elapsed);
        Self {
            rtt,
            losses: if answers_first { 0 } else { timeouts },
        }
    }
}
