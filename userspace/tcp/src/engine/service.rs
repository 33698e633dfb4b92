//! The turn after a batch: timers, callbacks, sending, and the end of a TCB's life.

use super::Engine;
use crate::store::Entry;
use crate::tcb::Progress;
use crate::{Application, Egress, Instant, State};

/// Timer steps in one poll, so that packets are not kept waiting.
const TIMER_BUDGET: u32 = 512;

impl Engine {
    /// Runs timers and callbacks, and sends. Each connection gets one bounded turn, so call
    /// again at [`Self::next_deadline`].
    #[inline]
    pub fn poll(&mut self, now: Instant, app: &mut impl Application, egress: &mut impl Egress) {
        self.cx.advance(now);
        if self.first_timer() <= now {
            self.expire_timers();
        }
        for _ in 0..self.ready.len() {
            let Some(index) = self.ready.pop_front() else {
                break;
            };
            if self.serve(index, app, egress) == Progress::Dry {
                break;
            }
        }
        if !self.cx.replies.is_empty() {
            self.cx.flush_replies(egress);
        }
    }

    #[inline(never)]
    fn expire_timers(&mut self) {
        let now = self.cx.now;
        let mut budget = TIMER_BUDGET;
        while let Some(index) = self.connections.timers.pop(now, &mut budget) {
            let tcb = &mut self.connections.slab[index];
            tcb.bookkeeping.wakes_at = Instant::NEVER;
            tcb.on_wake(&mut self.cx);
            self.make_ready(index);
        }
        budget = TIMER_BUDGET;
        while let Some(index) = self.half_open.timers.pop(now, &mut budget) {
            self.on_half_open_timer(index);
        }
        budget = TIMER_BUDGET;
        while let Some(index) = self.time_wait.timers.pop(now, &mut budget) {
            self.end_time_wait(index);
        }
    }

    #[inline(always)]
    fn serve(
        &mut self,
        index: u32,
        app: &mut impl Application,
        egress: &mut impl Egress,
    ) -> Progress {
        let (tcb, cx) = (&mut self.connections.slab[index], &mut self.cx);
        tcb.bookkeeping.queued = false;
        let had_callbacks = tcb.has_callbacks();
        if had_callbacks {
            tcb.call_back(cx, app);
        }
        let progress = if tcb.state.is_over() {
            Progress::Done
        } else {
            tcb.transmit(cx, egress)
        };
        if tcb.state.is_over() {
            self.wind_up(index, app);
            return progress;
        }
        let deadline = tcb.deadline(cx);
        if deadline < tcb.bookkeeping.wakes_at {
            tcb.bookkeeping.wakes_at = deadline;
            self.connections.timers.set(index, deadline);
        }
        if progress != Progress::Done || had_callbacks && tcb.has_callbacks_now(cx) {
            self.make_ready(index);
        }
        progress
    }

    /// Tells the application, and frees the slot once it has let go.
    #[inline(never)]
    fn wind_up(&mut self, index: u32, app: &mut impl Application) {
        self.retire(index);
        let (tcb, cx) = (&mut self.connections.slab[index], &mut self.cx);
        tcb.tell_closed(cx, app);
        if tcb.user.released {
            tcb.receiver.release_inbox(cx);
            tcb.bookkeeping.vacant = true;
            return self.connections.free(index);
        }
        // An application that still has bytes to read may be waiting for its timer.
        tcb.receiver.tidy(cx);
        self.connections.timers.cancel(index);
        if let Some(at) = tcb.user.timer {
            self.connections
                .timers
                .set(index, Instant::from_micros(at.get()));
        }
        if !tcb.user.told_closed && tcb.has_callbacks_now(cx) {
            self.make_ready(index);
        }
    }

    /// Takes a TCB that is over out of the table, leaving a TIME-WAIT entry if one is due.
    pub(super) fn retire(&mut self, index: u32) {
        let tcb = &mut self.connections.slab[index];
        if !std::mem::replace(&mut tcb.bookkeeping.in_table, false) {
            return;
        }
        tcb.sender.release_flight(&mut self.cx);
        tcb.user.wants_writable = false;
        let flow = tcb.flow;
        if tcb.state == State::TimeWait {
            tcb.queue_last_ack(&mut self.cx);
            if self.begin_time_wait(index) {
                return;
            }
        }
        self.forget(&flow, Entry::Connection(index));
    }
}
