//! ICMP errors and the path's MTU (RFC 1191, RFC 8201, RFC 5927).

use shunt_wire::{IcmpError, IcmpKind, SeqRange};

use super::Tcb;
use crate::context::Context;
use crate::fast_open::FastOpenFailure;
use crate::time::SECOND;
use crate::{CloseReason, Counter, Discard, SoftError};

/// RFC 1191 §6.3.
const REPORTED_MTU_SECONDS: u32 = 600;
/// Shorter, since an outage looks just like a black hole.
const GUESSED_MTU_SECONDS: u32 = 120;
/// The sizes to fall back through when large segments vanish without an error.
const PLATEAUS: [u16; 3] = [1500, 1280, 576];
/// Which timeouts in a row each bring the next plateau.
const BLACK_HOLE_TIMEOUTS: [u8; 3] = [3, 5, 6];

impl Tcb {
    pub fn on_icmp(&mut self, error: &IcmpError, cx: &mut Context) -> Result<(), Discard> {
        // RFC 5927 §4.1: only a host on the path knows a number that is in flight.
        if error.seq - self.sender.una >= self.sender.nxt - self.sender.una {
            return Err(Discard::BadIcmp);
        }
        let (soft, hard) = match error.kind {
            IcmpKind::SourceQuench => return Err(Discard::BadIcmp),
            IcmpKind::TooBig { mtu } => {
                return self.on_too_big(mtu.try_into().unwrap_or(u16::MAX), cx);
            }
            IcmpKind::Refused => (SoftError::Refused, CloseReason::Refused),
            IcmpKind::Unreachable => (SoftError::Unreachable, CloseReason::Unreachable),
        };
        cx.counters.count(Counter::IcmpErrors);
        // Any error ends an active open (RFC 5461 §4.1), and none a connection (RFC 5927 §5.2).
        if self.state.is_opening() && self.listener.is_none() {
            self.give_up_fast_open(FastOpenFailure::InHandshake, cx);
            self.end(hard);
        } else {
            self.user.soft_error = Some(soft);
        }
        Ok(())
    }

    fn on_too_big(&mut self, mtu: u16, cx: &mut Context) -> Result<(), Discard> {
        let is_opening = self.state.is_opening();
        let text = SeqRange::new(self.sender.una + u32::from(is_opening), self.sender.nxt);
        if text.is_empty() {
            return Err(Discard::BadIcmp);
        }
        if is_opening && self.listener.is_none() {
            // The text was on our SYN. The MSS follows once the peer has named its own.
            let opening = &mut self.sender.ensure_flight(&self.options, cx).opening;
            if opening.reported_mtu.replace(mtu).is_none() {
                self.give_up_fast_open(FastOpenFailure::InHandshake, cx);
                self.force_syn(cx);
            }
        } else if self.use_reported_mtu(mtu, cx) {
            let flight = self.sender.ensure_flight(&self.options, cx);
            flight.recovery.resend_all(text);
        } else {
            return Err(Discard::BadIcmp);
        }
        cx.counters.count(Counter::MtuReductions);
        Ok(())
    }

    pub(super) fn use_reported_mtu(&mut self, mtu: u16, cx: &Context) -> bool {
        self.lower_mtu(mtu, REPORTED_MTU_SECONDS, cx)
    }

    /// Forgets what was learnt about the path's MTU.
    pub fn use_link_mtu(&mut self, cx: &Context) {
        self.sender.path.mss = self
            .negotiated
            .mss(&self.flow, cx.link.mtu.min(self.route_mtu));
        self.retry_mtu_at = 0;
    }

    pub(super) fn retry_larger_mtu(&mut self, cx: &Context) {
        // Not amid timeouts, whose back-off could outlast every smaller size.
        let is_flowing = || {
            self.sender
                .flight
                .as_ref()
                .is_none_or(|flight| flight.timeouts == 0)
        };
        if self.retry_mtu_at != 0 && seconds(cx) >= self.retry_mtu_at && is_flowing() {
            self.use_link_mtu(cx);
        }
    }

    /// RFC 2923 §2.1: repeated timeouts may mean that "too big" errors are being filtered.
    pub(super) fn detect_mtu_black_hole(&mut self, timeouts: u8, cx: &mut Context) {
        let head = self.sender.outstanding().len().min(self.sender.path.mss);
        let smaller = PLATEAUS
            .into_iter()
            .find(|&mtu| self.negotiated.mss(&self.flow, mtu) < head);
        if let Some(mtu) = smaller.filter(|_| BLACK_HOLE_TIMEOUTS.contains(&timeouts))
            && self.lower_mtu(mtu, GUESSED_MTU_SECONDS, cx)
        {
            cx.counters.count(Counter::BlackHoles);
            self.sender.path.cwnd = self.sender.path.mss;
            // The smaller size gets a whole wait of its own, unless the user set the limit.
            if self.options.user_timeout.is_none() {
                self.sender.ensure_flight(&self.options, cx).waiting_since = cx.now;
            }
        }
    }

    /// False if segments are that small already. The floor bounds what a forged error can do.
    fn lower_mtu(&mut self, mtu: u16, lifetime: u32, cx: &Context) -> bool {
        let floor = if self.flow.is_v4() { 552 } else { 1280 };
        let mss = self.negotiated.mss(&self.flow, mtu.max(floor));
        let is_lower = mss < self.sender.path.mss;
        if is_lower {
            self.sender.path.mss = mss;
            self.retry_mtu_at = seconds(cx).saturating_add(lifetime);
        }
        is_lower
    }
}

fn seconds(cx: &Context) -> u32 {
    (cx.now.as_micros() / SECOND) as u32
}
