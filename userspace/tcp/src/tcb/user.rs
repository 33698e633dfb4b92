//! What the user calls do to a TCB (RFC 9293 §3.10.2 to §3.10.6).

use std::time::Duration;

use shunt_wire::Flags;

use super::Tcb;
use crate::congestion::backed_off;
use crate::context::Context;
use crate::negotiation::{MIN_BUFFER, usable_buffer};
use crate::{CloseReason, Instant, State, Status};

const MIN_SEND_BUFFER: u32 = 64 << 10;
/// `writable` promises at least this much room.
const MIN_WRITABLE: usize = 1024;

impl Tcb {
    /// Two windows: one in flight and one ready, plus what loss recovery holds back.
    #[inline]
    fn send_capacity(&self, cx: &Context) -> u32 {
        usable_buffer(self.options.send_buffer.unwrap_or_else(|| {
            let left_network = self
                .sender
                .flight
                .as_ref()
                .map_or(0, |flight| flight.recovery.left_network());
            let window = self.sender.path.cwnd.min(self.sender.max_window);
            (2 * window)
                .saturating_add(left_network)
                .max(MIN_SEND_BUFFER)
                .min(cx.config.max_send_buffer)
        }))
    }

    /// Room in the send buffer, whatever the budget says.
    #[inline]
    fn send_space(&self, cx: &Context) -> usize {
        self.send_capacity(cx).saturating_sub(self.sender.queued()) as usize
    }

    /// How many of `len` bytes the send buffer has room for. A short reply always fits.
    #[inline(always)]
    pub fn send_allowance(&self, len: usize, cx: &Context) -> usize {
        if self.sender.queued() as usize + len <= MIN_BUFFER as usize {
            len
        } else {
            len.min(self.send_space(cx))
        }
    }

    #[inline]
    pub fn can_send(&self) -> bool {
        !self.sender.fin_queued && self.user.close_reason.is_none()
    }

    /// How much a send would take now.
    #[inline(always)]
    pub fn send_room(&self, cx: &Context) -> usize {
        let space = if self.can_send() {
            self.send_space(cx)
        } else {
            0
        };
        match &self.sender.flight {
            Some(flight) => flight.queue.room(space, &cx.buffers),
            None if cx.buffers.surely_grants(space) => space,
            None => space.min(cx.buffers.largest_allowed(0, space)),
        }
    }

    /// Waits for a third of the buffer, so that a busy writer is woken seldom.
    pub(super) fn is_writable(&self, cx: &Context) -> bool {
        self.send_space(cx) >= self.send_capacity(cx) as usize / 3
            && self.send_room(cx) >= MIN_WRITABLE
    }

    pub fn mark_urgent(&mut self, cx: &mut Context) {
        let end = self.sender.end;
        self.sender.ensure_flight(&self.options, cx).urgent_end = Some(end);
    }

    /// CLOSE: a FIN follows the data that is queued.
    pub fn shutdown(&mut self, cx: &mut Context) {
        self.user.wants_writable = false;
        if !self.can_send() {
            return;
        }
        self.sender.ensure_flight(&self.options, cx);
        self.sender.fin_queued = true;
        match self.state {
            State::Established => self.state = State::FinWait1,
            State::CloseWait => self.state = State::LastAck,
            _ => {}
        }
    }

    /// The application is done with the connection, which now ends by itself.
    pub fn release(&mut self, cx: &mut Context) {
        if std::mem::replace(&mut self.user.released, true) {
            return;
        }
        self.user.timer = Instant::NEVER;
        self.leave_backlog(cx);
        if self.state == State::SynSent && self.sender.queued() == 0 {
            self.end(CloseReason::Aborted);
        }
        self.shutdown(cx);
    }

    /// ABORT.
    pub fn abort(&mut self, cx: &mut Context) {
        if !self.state.is_over() {
            self.send_reset(cx);
            self.end(CloseReason::Aborted);
        }
        self.release(cx);
    }

    /// Unlike RFC 9293 §3.10.5, and like Linux, also in CLOSING and LAST-ACK: the peer may
    /// still be waiting for data that will now never come.
    pub(super) fn send_reset(&mut self, cx: &mut Context) {
        if self.state != State::SynSent {
            self.queue_empty_segment(self.empty_segment_seq(), Flags::RST, cx);
        }
    }

    #[inline]
    pub fn leave_backlog(&mut self, cx: &mut Context) {
        if let Some(listener) = self
            .listener
            .filter(|_| std::mem::take(&mut self.user.in_backlog))
        {
            cx.listeners.on_accepted(listener);
        }
    }

    /// Inlined, so that a caller pays only for the fields that it reads.
    #[inline(always)]
    pub fn status(&self) -> Status {
        let (sender, path) = (&self.sender, &self.sender.path);
        let flight = sender.flight.as_ref();
        let (sacked, lost) = flight.map_or((0, 0), |flight| flight.recovery.sacked_and_lost());
        Status {
            flow: self.flow,
            state: self.state,
            rtt: path.rtt.smoothed().map(Duration::from_micros),
            rtt_variation: Duration::from_micros(path.rtt.variation()),
            rto: Duration::from_micros(backed_off(path.rtt.timeout(), sender.backoff)),
            mss: path.mss,
            congestion_window: path.cwnd,
            slow_start_threshold: (path.ssthresh != u32::MAX).then_some(path.ssthresh),
            phase: flight
                .map(|flight| flight.recovery.phase())
                .unwrap_or_default(),
            send_window: sender.window,
            receive_window: self.receiver.window(),
            send_queue: sender.queued(),
            in_flight: sender.outstanding().len(),
            sacked,
            lost,
            resent: flight.map_or(0, |flight| flight.recovery.resent()),
            unread: self.receiver.unread(),
            unacknowledged: self.receiver.nxt - self.receiver.acked,
            retransmissions: self.retransmissions,
            sack: self.negotiated.sack,
            timestamps: self.negotiated.timestamps,
            ecn: self.negotiated.ecn,
            soft_error: self.user.soft_error,
            model: flight.and_then(|flight| flight.recovery.controller.model()),
        }
    }
}
