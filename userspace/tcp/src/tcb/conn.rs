//! The user calls on one connection (RFC 9293 §3.9.1).

use bytes::Bytes;
use shunt_wire::FlowKey;

use super::{Tcb, UserState};
use crate::context::Context;
use crate::negotiation::usable_buffer;
use crate::store::{BufferPool, SendQueue};
use crate::{CloseReason, ConnId, Counter, Instant, ListenerId, SocketOptions, State, Status};

#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum SendError {
    #[error("this side has shut the connection down")]
    Shutdown,
    #[error("the connection has ended: {0:?}")]
    Closed(CloseReason),
}

#[derive(Clone, Copy, PartialEq, Eq, Debug, thiserror::Error)]
pub enum RecvError {
    #[error("no data has arrived")]
    WouldBlock,
    #[error("the connection has ended: {0:?}")]
    Closed(CloseReason),
}

/// A connection, borrowed from its engine. What it queues leaves at the next poll.
pub struct Conn<'a> {
    tcb: &'a mut Tcb,
    cx: &'a mut Context,
    /// In a `data` call the application has the bytes already, and cannot read them again.
    is_offering: bool,
}

impl<'a> Conn<'a> {
    #[inline]
    pub(crate) fn new(tcb: &'a mut Tcb, cx: &'a mut Context) -> Self {
        Self {
            tcb,
            cx,
            is_offering: false,
        }
    }

    #[inline]
    pub(crate) fn offering(tcb: &'a mut Tcb, cx: &'a mut Context) -> Self {
        Self {
            tcb,
            cx,
            is_offering: true,
        }
    }

    #[inline]
    pub fn reborrow(&mut self) -> Conn<'_> {
        Conn {
            tcb: self.tcb,
            cx: self.cx,
            is_offering: self.is_offering,
        }
    }

    #[inline]
    pub fn id(&self) -> ConnId {
        self.tcb.id
    }

    #[inline]
    pub fn flow(&self) -> &FlowKey {
        &self.tcb.flow
    }

    /// `None` for an active open.
    #[inline]
    pub fn listener(&self) -> Option<ListenerId> {
        self.tcb.listener
    }

    #[inline]
    pub fn now(&self) -> Instant {
        self.cx.now
    }

    #[inline]
    pub fn state(&self) -> State {
        self.tcb.state
    }

    #[inline]
    pub fn is_released(&self) -> bool {
        self.tcb.user.released
    }

    /// Whether this side has asked for a FIN.
    pub fn is_shut_down(&self) -> bool {
        self.tcb.sender.fin_queued
    }

    pub fn close_reason(&self) -> Option<CloseReason> {
        self.tcb.user.close_reason
    }

    #[inline(always)]
    pub fn status(&self) -> Status {
        self.tcb.status()
    }

    /// Takes the connection out of its listener's backlog.
    #[inline]
    pub fn accept(&mut self) {
        self.tcb.leave_backlog(self.cx);
    }

    /// Copies as much as there is room for. After a short count, `writable` will be called.
    #[inline(always)]
    pub fn send(&mut self, bytes: &[u8]) -> Result<usize, SendError> {
        self.enqueue(bytes.len(), |queue, len, pool| {
            queue.push(&bytes[..len], pool)
        })
    }

    /// As [`Self::send`], but keeps a reference until the bytes are acknowledged.
    pub fn send_shared(&mut self, bytes: &Bytes) -> Result<usize, SendError> {
        self.enqueue(bytes.len(), |queue, len, pool| {
            queue.push_shared(bytes.slice(..len), pool)
        })
    }

    /// As [`Self::send`], and moves the urgent mark to the end of what was taken.
    pub fn send_urgent(&mut self, bytes: &[u8]) -> Result<usize, SendError> {
        self.send(bytes).inspect(|_| self.tcb.mark_urgent(self.cx))
    }

    #[inline(always)]
    fn enqueue(
        &mut self,
        len: usize,
        push: impl FnOnce(&mut SendQueue, usize, &mut BufferPool) -> usize,
    ) -> Result<usize, SendError> {
        let (tcb, cx) = (&mut *self.tcb, &mut *self.cx);
        if !tcb.can_send() {
            let failure = tcb
                .user
                .close_reason
                .filter(|reason| *reason != CloseReason::Finished);
            return Err(failure.map_or(SendError::Shutdown, SendError::Closed));
        }
        let allowed = tcb.send_allowance(len, cx);
        let taken = push(
            &mut tcb.sender.ensure_flight(&tcb.options, cx).queue,
            allowed,
            &mut cx.buffers,
        );
        tcb.sender.end += taken as u32;
        if taken < len {
            tcb.user.wants_writable = true;
            cx.counters
                .add(Counter::SendsLimited, (taken < allowed).into());
        }
        Ok(taken)
    }

    /// How much [`Self::send`] would take now, in one call or several.
    #[inline(always)]
    pub fn send_room(&self) -> usize {
        self.tcb.send_room(self.cx)
    }

    /// Bytes written and not yet acknowledged.
    #[inline]
    pub fn send_queue(&self) -> usize {
        self.tcb.sender.queued() as usize
    }

    /// Says how much memory the API now holds for this connection outside the engine. It counts
    /// against the buffer budget until it is set again or the connection's slot is freed. An
    /// unchanged value costs one load.
    #[inline]
    pub fn set_external_bytes(&mut self, bytes: usize) {
        let cx = &mut *self.cx;
        cx.external.set(self.tcb.id.index, bytes, &mut cx.buffers);
    }

    /// Whether the budget has room for [`Self::set_external_bytes`] with this total.
    pub fn may_hold_external(&self, bytes: usize) -> bool {
        let held = self.cx.external.get(self.tcb.id.index);
        bytes <= held || self.cx.buffers.allows(held, bytes)
    }

    /// Asks for `writable` once there is a good deal of room, and at least 1 KiB.
    #[inline]
    pub fn want_writable(&mut self) {
        self.tcb.user.wants_writable = self.tcb.can_send();
    }

    /// What the application has not consumed. Empty during a `data` call.
    #[inline]
    pub fn unread(&self) -> &[u8] {
        let queue = self
            .tcb
            .receiver
            .queue
            .as_ref()
            .filter(|_| !self.is_offering);
        queue.map_or(&[], |queue| queue.buffer.unread())
    }

    /// Drops up to `len` unread bytes, which opens the window.
    pub fn consume(&mut self, len: usize) {
        let len = len.min(self.unread().len());
        if let Some(queue) = &mut self.tcb.receiver.queue {
            queue.consume(len);
        }
    }

    /// Copies unread bytes. `Ok(0)` is the end of the stream. Bytes that came before a reset
    /// can still be read.
    pub fn peek(&self, buffer: &mut [u8]) -> Result<usize, RecvError> {
        let unread = self.unread();
        let len = unread.len().min(buffer.len());
        buffer[..len].copy_from_slice(&unread[..len]);
        if !unread.is_empty() || self.tcb.receiver.fin_received && !self.is_offering {
            return Ok(len);
        }
        Err(self
            .tcb
            .user
            .close_reason
            .map_or(RecvError::WouldBlock, RecvError::Closed))
    }

    /// RECEIVE: [`Self::peek`], then [`Self::consume`].
    pub fn recv(&mut self, buffer: &mut [u8]) -> Result<usize, RecvError> {
        self.peek(buffer).inspect(|&len| self.consume(len))
    }

    /// Whether the peer's FIN has arrived, even if bytes before it are unread.
    pub fn peer_closed(&self) -> bool {
        self.tcb.receiver.fin_received
    }

    /// How many bytes must still be consumed to reach the urgent mark.
    pub fn urgent_remaining(&self) -> usize {
        self.tcb
            .receiver
            .queue
            .as_ref()
            .map_or(0, |queue| queue.urgent as usize)
    }

    /// Has the unread bytes offered again.
    pub fn resume(&mut self) {
        self.tcb.user.due |= UserState::DATA;
    }

    /// CLOSE: sends FIN after the queued data, and goes on receiving.
    pub fn shutdown(&mut self) {
        self.tcb.shutdown(self.cx);
    }

    /// As `close(2)`: FIN after the queued data, but RST if bytes are unread or more arrive.
    pub fn release(&mut self) {
        self.tcb.release(self.cx);
    }

    /// ABORT: drops queued data, sends RST and releases.
    pub fn abort(&mut self) {
        self.tcb.abort(self.cx);
    }

    /// As [`Self::abort`], but with no RST if the peer has acknowledged our FIN. A reset could
    /// destroy what the peer has received and not yet read.
    pub fn close_now(&mut self) {
        if self.tcb.state == State::FinWait2 {
            self.tcb.end(CloseReason::Aborted);
        }
        self.abort();
    }

    /// Sets or clears the one timer. Moving it later costs next to nothing.
    #[inline]
    pub fn set_timer(&mut self, at: Option<Instant>) {
        if !self.tcb.user.released {
            self.tcb.user.timer = at.unwrap_or(Instant::NEVER);
            self.tcb.user.due &= !UserState::TIMER;
        }
    }

    pub fn options(&self) -> SocketOptions {
        *self.tcb.options
    }

    pub fn set_options(&mut self, options: SocketOptions) {
        if let Some(size) = options.receive_buffer {
            self.tcb.receiver.capacity = usable_buffer(size);
        }
        let sender = &mut self.tcb.sender;
        if let Some(flight) = &mut sender.flight
            && options.congestion != self.tcb.options.congestion
        {
            flight.recovery.choose(
                options.congestion,
                sender.nxt - sender.una,
                &mut sender.path,
            );
        }
        self.tcb.options = self.cx.share(&options);
    }
}
