//! A connection's timers: setting them, and what happens when they expire (RFC 9293 §3.10.8).

use shunt_wire::Flags;

use super::{Tcb, UserState};
use crate::congestion::backed_off;
use crate::context::Context;
use crate::flight::{Forced, SendTimer};
use crate::time::{MILLISECOND, Micros};
use crate::{CloseReason, Counter, Instant, SoftError, State};

/// How often a writer that the buffer budget turned away tries again.
const OUT_OF_MEMORY_RETRY: Micros = 10 * MILLISECOND;
/// R1 of RFC 9293 §3.8.3.
const SOFT_ERROR_TIMEOUTS: u8 = 3;

impl Tcb {
    /// Chooses the flight's timer after a turn of sending.
    #[inline(always)]
    pub fn set_send_timers(&mut self, sent_new_data: bool, cx: &Context) {
        let sender = &mut self.sender;
        let (outstanding, unsent) = (sender.nxt - sender.una, sender.unsent());
        let Some(flight) = sender
            .flight
            .as_deref_mut()
            .filter(|_| !self.state.is_opening())
        else {
            return;
        };
        if unsent == 0 {
            flight.recovery.on_drained(outstanding, &sender.path);
        }
        let wanted = match (outstanding, unsent) {
            (0, 0) => SendTimer::Idle,
            (0, _) => SendTimer::Persist,
            _ => SendTimer::Retransmit,
        };
        let is_restarted = flight.timer != wanted;
        if is_restarted {
            flight.set_timer(
                wanted,
                cx.now
                    .after(backed_off(sender.path.rtt.timeout(), sender.backoff)),
            );
        }
        if (is_restarted || sent_new_data) && outstanding > 0 && self.negotiated.sack {
            let delay = flight.recovery.probe_delay(outstanding, &sender.path);
            flight.probe_at = delay.map_or(Instant::NEVER, |delay| {
                cx.now.after(delay).min(flight.timer_at)
            });
        }
    }

    /// The first of the connection's deadlines.
    #[inline(always)]
    pub fn deadline(&mut self, cx: &Context) -> Instant {
        let mut first = self.user.timer.min(self.receiver.ack_at);
        let mut is_backed_off = false;
        if let Some(flight) = &self.sender.flight {
            is_backed_off = self.sender.backoff > 0;
            first = first
                .min(flight.timer_at)
                .min(flight.probe_at)
                .min(flight.paced_until);
            first = first.min(flight.recovery.reorder_deadline());
        }
        let options = &*self.options;
        // While an ACK is delayed, the peer has just been heard, so that timer expires first.
        let needs_keepalive = options.keepalive.is_some() && self.receiver.ack_at == Instant::NEVER;
        if is_backed_off
            || self.user.released
            || self.user.wants_writable
            || needs_keepalive
            || options.user_timeout.is_some()
        {
            first = first.min(self.rare_deadline(cx));
        }
        first
    }

    fn rare_deadline(&mut self, cx: &Context) -> Instant {
        if self.user.released && self.state == State::FinWait2 && self.user.timer == Instant::NEVER
        {
            self.user.timer = cx.now + cx.config.fin_wait_2_timeout;
        }
        let is_out_of_memory = self.user.wants_writable && self.sender.queued() == 0;
        let retry = if is_out_of_memory {
            cx.now.after(OUT_OF_MEMORY_RETRY)
        } else {
            Instant::NEVER
        };
        self.user
            .timer
            .min(retry)
            .min(self.keepalive_deadline())
            .min(self.user_timeout_deadline(cx))
    }

    /// Acts on every deadline that has passed. The engine then lets the connection send.
    pub fn on_wake(&mut self, cx: &mut Context) {
        if self.user.timer <= cx.now {
            self.user.timer = Instant::NEVER;
            self.user.due |= UserState::TIMER;
            if self.user.released && self.state == State::FinWait2 {
                return self.give_up(cx);
            }
        }
        if self.state.is_over() {
            return;
        }
        if self.user_timeout_deadline(cx) <= cx.now {
            return self.give_up(cx);
        }
        if self.receiver.ack_at <= cx.now {
            self.receiver.on_ack_timer();
        }
        if self.keepalive_deadline() <= cx.now {
            self.on_keepalive(cx);
        }
        self.retry_larger_mtu(cx);

        let outstanding = self.sender.outstanding();
        let Some(flight) = &mut self.sender.flight else {
            return;
        };
        if flight.paced_until <= cx.now {
            flight.paced_until = Instant::NEVER;
        }
        flight.recount(cx.now, &mut cx.buffers);
        if flight.recovery.reorder_deadline() <= cx.now {
            flight.recovery.on_reorder_timer(
                outstanding,
                &mut self.sender.path,
                cx.now,
                &mut cx.counters,
            );
        }
        if flight.probe_at <= cx.now {
            flight.probe_at = Instant::NEVER;
            if self.sender.window > 0
                && flight
                    .recovery
                    .probe_delay(outstanding.len(), &self.sender.path)
                    .is_some()
            {
                flight.forced = Some(Forced::LossProbe);
                flight.set_timer(SendTimer::Unset, Instant::NEVER);
            }
        }
        if flight.timer_at <= cx.now {
            let timer = flight.timer;
            flight.set_timer(SendTimer::Unset, Instant::NEVER);
            self.on_send_timer(timer, cx);
        }
    }

    fn on_send_timer(&mut self, timer: SendTimer, cx: &mut Context) {
        let sender = &mut self.sender;
        match timer {
            SendTimer::Retransmit if self.state.is_opening() => self.on_handshake_timeout(cx),
            SendTimer::Retransmit => self.on_retransmit_timeout(cx),
            SendTimer::RepeatSyn if self.state.is_opening() => self.force_syn(cx),
            SendTimer::Persist if sender.window == 0 => {
                self.decay_idle_window(cx);
                self.probe_window(cx);
            }
            SendTimer::Persist => {
                sender.ensure_flight(&self.options, cx).forced = Some(Forced::SmallSegment)
            }
            SendTimer::Idle if sender.nxt == sender.end + u32::from(sender.fin_queued) => {
                if self.decay_idle_window(cx) {
                    let flight = self.sender.ensure_flight(&self.options, cx);
                    flight.queue.clear(&mut cx.buffers);
                } else {
                    self.sender.retire_flight(cx);
                }
            }
            SendTimer::Idle | SendTimer::Unset | SendTimer::RepeatSyn => {}
        }
    }

    /// After a timer's period of silence. Returns whether more would shrink the window further.
    fn decay_idle_window(&mut self, cx: &mut Context) -> bool {
        let mut path = self.sender.path;
        let timeouts = 1 << self.sender.backoff.min(5);
        let controller = &mut self
            .sender
            .ensure_flight(&self.options, cx)
            .recovery
            .controller;
        let can_shrink = controller.algorithm().on_idle(timeouts, &mut path);
        self.sender.path = path;
        can_shrink
    }

    /// RFC 6298 §5.4 to §5.6.
    fn on_retransmit_timeout(&mut self, cx: &mut Context) {
        let outstanding = self.sender.outstanding();
        let is_window_closed = self.sender.window == 0 && self.sender.una != self.sender.end;
        let Some(flight) = &mut self.sender.flight else {
            return;
        };
        let follows_progress = flight.timeouts == 0 && !is_window_closed;
        flight
            .recovery
            .on_timeout(outstanding, follows_progress, &mut self.sender.path, cx.now);
        if is_window_closed {
            // MUST-35: the window shrank to nothing, and the data waits until it opens.
            return self.probe_window(cx);
        }
        cx.counters.count(Counter::Timeouts);
        self.sender.backoff = self.sender.backoff.saturating_add(1);
        flight.timeouts = flight.timeouts.saturating_add(1);
        let timeouts = flight.timeouts;
        if timeouts >= SOFT_ERROR_TIMEOUTS {
            self.user
                .soft_error
                .get_or_insert(SoftError::Retransmitting);
        }
        self.detect_fast_open_black_hole(timeouts, cx);
        self.detect_mtu_black_hole(timeouts, cx);
    }

    /// RFC 9293 §3.8.6.1. An old sequence number draws an ACK and, unlike a byte beyond the
    /// window, leaves nothing to send again when the window opens.
    fn probe_window(&mut self, cx: &mut Context) {
        self.sender.backoff = self.sender.backoff.saturating_add(1);
        cx.counters.count(Counter::WindowProbes);
        self.queue_empty_segment(self.sender.una - 1, Flags::NONE, cx);
    }

    fn is_waiting_for_peer(&self) -> bool {
        self.sender.una != self.sender.end + u32::from(self.sender.fin_queued)
    }

    /// R2 of RFC 9293 §3.8.3. A SYN has a count of retries in place of a default.
    fn user_timeout_deadline(&self, cx: &Context) -> Instant {
        let default = if self.user.released {
            cx.config.orphan_timeout
        } else {
            cx.config.retransmit_timeout
        };
        let timeout = self
            .options
            .user_timeout
            .or((!self.state.is_opening()).then_some(default));
        match (&self.sender.flight, timeout) {
            (Some(flight), Some(timeout)) if self.is_waiting_for_peer() => {
                flight.waiting_since + timeout
            }
            _ => Instant::NEVER,
        }
    }

    /// RFC 9293 §3.8.4.
    fn keepalive_deadline(&self) -> Instant {
        match self.options.keepalive {
            Some(keepalive) if !self.is_waiting_for_peer() && !self.state.is_over() => {
                let first = self.last_heard + keepalive.idle;
                (0..self.keepalive_probes).fold(first, |at, _| at + keepalive.interval)
            }
            _ => Instant::NEVER,
        }
    }

    fn on_keepalive(&mut self, cx: &mut Context) {
        let keepalive = self.options.keepalive.unwrap_or_default();
        if self.keepalive_probes >= keepalive.probes.max(1) {
            self.send_reset(cx);
            return self.give_up(cx);
        }
        if self.keepalive_probes == 0 {
            self.age_timestamp(cx);
            // Keepalive may have been turned on long after the peer was last heard.
            let idle = Instant::ZERO + keepalive.idle;
            self.last_heard = Instant::from_micros(cx.now.since(idle));
        }
        self.keepalive_probes += 1;
        cx.counters.count(Counter::KeepaliveProbes);
        self.queue_empty_segment(self.sender.una - 1, Flags::NONE, cx);
    }

    pub(super) fn give_up(&mut self, cx: &mut Context) {
        cx.counters.count(Counter::ConnectionsTimedOut);
        // A peer that is alive but does not read, or does not close, should not be left waiting.
        if self.user.released || self.sender.window == 0 && !self.state.is_opening() {
            self.send_reset(cx);
        }
        let is_unreachable = self.user.soft_error == Some(SoftError::Unreachable);
        self.end(if is_unreachable {
            CloseReason::Unreachable
        } else {
            CloseReason::TimedOut
        });
    }
}
