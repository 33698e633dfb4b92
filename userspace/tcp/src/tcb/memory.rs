//! The memory that a connection holds, and taking it back.

use super::{Tcb, UserState};
use crate::context::Context;
use crate::{CloseReason, Counter};

impl Tcb {
    /// The bytes that [`Self::evict`] would free.
    pub fn held_bytes(&self, cx: &Context) -> usize {
        let (flight, queue) = (self.sender.flight.as_ref(), self.receiver.queue.as_ref());
        let sending = flight.map_or(0, |flight| {
            flight.queue.capacity() + flight.charged as usize
        });
        let receiving = queue.map_or(0, |queue| queue.buffer.capacity() + queue.charged as usize);
        // An API frees its own memory when it hears of the end, which it does only once.
        let external = match self.user.notified_closed {
            true => 0,
            false => cx.external.get(self.id.index),
        };
        sending + receiving + external
    }

    /// Changes when the peer acknowledges bytes, and when the application consumes some.
    pub fn progress_mark(&self) -> u32 {
        let consumed = self.receiver.nxt - self.receiver.unread();
        (self.sender.una.0.wrapping_add(consumed.0)).wrapping_add(self.id.generation)
    }

    /// Frees a send buffer that is only being kept for the next write.
    pub fn release_empty_buffer(&mut self, cx: &mut Context) {
        if let Some(flight) = &mut self.sender.flight
            && flight.queue.len() == 0
        {
            flight.queue.clear(&mut cx.buffers);
        }
    }

    /// Resets the connection and frees its buffers. The application keeps its handle.
    pub fn evict(&mut self, cx: &mut Context) {
        cx.counters.count(Counter::ConnectionsEvicted);
        if !self.state.is_over() {
            self.send_reset(cx);
            self.end(CloseReason::Evicted);
        }
        // A stream that has lost its unread bytes must not seem to have ended in good order.
        self.user.close_reason = Some(CloseReason::Evicted);
        self.user.due &= !UserState::END_OF_STREAM;
        self.receiver.fin_received = false;
        self.receiver.release_queue(cx);
        self.sender.release_flight(cx);
        if !self.user.notified_closed {
            cx.external.set(self.id.index, 0, &mut cx.buffers);
        }
    }
}
