//! Calls into the application.

use shunt_wire::Seq;

use super::application::Application;
use super::conn::Conn;
use super::receiver::AckOwed;
use super::{Tcb, UserState};
use crate::context::Context;
use crate::{CloseReason, Counter, Discard};

/// Less than any usual MSS.
const BULK_SEGMENT: usize = 500;

impl Tcb {
    /// Takes text that lies in the window.
    pub(super) fn on_text(
        &mut self,
        seq: Seq,
        text: &[u8],
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        if self.user.due != 0 {
            self.notify_before_data(cx, app);
        }
        if self.user.released {
            // RFC 9293 §3.6.1: the peer must learn that these bytes were never read.
            self.abort(cx);
            return Err(Discard::AfterClose);
        }
        let nxt = self.receiver.nxt;
        if seq == nxt
            && self
                .receiver
                .queue
                .as_ref()
                .is_none_or(|queue| queue.is_drained())
        {
            return self.on_next_text(text, cx, app);
        }
        self.note_text(text, cx);
        self.receiver.store(seq, text, self.negotiated.sack, cx)?;
        if self.receiver.nxt != nxt {
            self.offer_unread(cx, app);
        }
        Ok(())
    }

    /// Text at RCV.NXT, with nothing held before or after it, goes straight from the frame.
    #[inline(always)]
    pub(super) fn on_next_text(
        &mut self,
        text: &[u8],
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        self.note_text(text, cx);
        let consumed = app
            .data(&mut Conn::offering(self, cx), text)
            .min(text.len());
        self.receiver.nxt += consumed as u32;
        if consumed == text.len() {
            return Ok(());
        }
        self.receiver.store(
            self.receiver.nxt,
            &text[consumed..],
            self.negotiated.sack,
            cx,
        )
    }

    #[inline(always)]
    fn note_text(&mut self, text: &[u8], cx: &mut Context) {
        cx.counters.add(Counter::BytesIn, text.len() as u32);
        self.receiver.owe_ack(AckOwed::Soon);
        // A peer that waits for each ACK is held back neither by the window nor by a late ACK.
        if self.receiver.nxt != self.receiver.acked || text.len() >= BULK_SEGMENT {
            self.note_stream(text.len(), cx);
        }
    }

    fn note_stream(&mut self, len: usize, cx: &Context) {
        // RFC 5681 §4.2: the peer's segments may be smaller than ours, so they are counted.
        let waiting = (self.receiver.nxt - self.receiver.acked) as usize;
        if waiting > 0 && waiting + len >= BULK_SEGMENT {
            self.receiver.owe_ack(AckOwed::Now);
        }
        if self.receiver.has_measurement() && self.options.receive_buffer.is_none() {
            self.receiver
                .grow_with_path(self.sender.path.rtt.smoothed_or_guess(), cx);
        }
    }

    #[inline]
    pub fn has_callbacks(&self) -> bool {
        self.user.due != 0
            || self.user.wants_writable
            || self.user.released
            || self.user.close_reason.is_some()
    }

    /// Makes the calls that are due, but for `closed`.
    pub fn run_callbacks(&mut self, cx: &mut Context, app: &mut impl Application) {
        if self.user.due & (UserState::CONNECTED | UserState::URGENT) != 0 {
            self.notify_before_data(cx, app);
        }
        if self.user.wants_writable && self.is_writable(cx) {
            self.user.wants_writable = false;
            app.writable(&mut Conn::new(self, cx));
            self.user.due |= UserState::DATA;
        }
        if self.take_due(UserState::TIMER) {
            app.timer(&mut Conn::new(self, cx));
        }
        if self.take_due(UserState::DATA) {
            self.offer_unread(cx, app);
        }
        let is_stuck = self.user.wants_writable && self.receiver.unread() > 0;
        if !is_stuck && self.take_due(UserState::END_OF_STREAM) {
            app.end_of_stream(&mut Conn::new(self, cx));
        }
        if self.user.released && self.receiver.unread() > 0 {
            self.abort(cx);
        }
    }

    /// Whether [`Self::run_callbacks`] has more to do without any further event.
    #[inline]
    pub fn has_callbacks_now(&self, cx: &Context) -> bool {
        let is_offer_due = self.user.due & UserState::DATA != 0;
        is_offer_due || self.user.wants_writable && self.is_writable(cx)
    }

    pub fn notify_closed(&mut self, cx: &mut Context, app: &mut impl Application) {
        let is_read_out = self.user.released || self.receiver.unread() == 0;
        if let Some(reason) = self.user.close_reason
            && (is_read_out || reason != CloseReason::Finished)
            && !std::mem::replace(&mut self.user.notified_closed, true)
        {
            app.closed(&mut Conn::new(self, cx), reason);
        }
    }

    /// The calls that must come before any data.
    pub(super) fn notify_before_data(&mut self, cx: &mut Context, app: &mut impl Application) {
        if self.take_due(UserState::CONNECTED) {
            app.connected(&mut Conn::new(self, cx));
        }
        if self.take_due(UserState::URGENT) {
            app.urgent(&mut Conn::new(self, cx));
        }
    }

    #[inline(always)]
    fn take_due(&mut self, callback: u8) -> bool {
        if self.user.due & callback == 0 {
            return false;
        }
        self.user.due &= !callback;
        !self.user.released && !self.user.notified_closed
    }

    fn offer_unread(&mut self, cx: &mut Context, app: &mut impl Application) {
        let Some(queue) = self
            .receiver
            .queue
            .as_mut()
            .filter(|queue| queue.buffer.unread_len() > 0)
        else {
            return;
        };
        let (storage, unread) = queue.buffer.lend();
        let consumed = app.data(&mut Conn::offering(self, cx), &storage[unread.clone()]);
        let queue = self.receiver.queue(cx);
        queue.buffer.take_back(storage);
        queue.consume(consumed.min(unread.len()));
    }
}
