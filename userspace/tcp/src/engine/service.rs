//! The turn after a batch: timers, callbacks, sending, and the end of a TCB's life.

use arrayvec::ArrayVec;

use super::Engine;

use crate::store::{Entry, Wheel};
use crate::tcb::Tcb;
use crate::tcb::output::Progress;
use crate::{Application, Counter, Egress, Instant, State};

/// Timer steps in one poll, so that packets are not kept waiting.
const TIMER_BUDGET: u32 = 512;
/// Expired connections that are prefetched together.
const BATCH: usize = 16;

impl Engine {
    /// Runs timers and callbacks, and sends. Each connection gets one bounded turn, so call
    /// again at [`Self::next_deadline`].
    #[inline]
    pub fn poll(&mut self, now: Instant, app: &mut impl Application, egress: &mut impl Egress) {
        self.cx.advance(now);
        if self.connections.timers.due() <= now
            || self.half_open.timers.due() <= now
            || self.time_wait.timers.due() <= now
        {
            self.expire_timers();
        }
        if !self.cx.buffers.is_under_half_budget() {
            self.reclaim_buffers();
        }
        if self.cx.replies.go_first() {
            self.cx.flush_replies(egress);
        }
        // Those that want another turn join the end, and wait for the next poll.
        let (waiting, mut served) = (self.ready.0.len(), 0);
        let (mut end_of_blocked, has_many) = (waiting, self.has_many_connections());
        while served < waiting {
            let index = self.ready.0[served];
            served += 1;
            let tcb = &mut self.connections.slab[index];
            tcb.bookkeeping.queued = false;
            if let Some(deadline) = tcb.send_predicted::<false>(&mut self.cx, egress) {
                // A timer that is half spent would expire for nothing, when the TCB is cold again.
                let halfway = || (now.as_micros() + deadline.as_micros()) / 2;
                if has_many && tcb.bookkeeping.wakes_at.as_micros() < halfway() {
                    tcb.bookkeeping.wakes_at = Instant::NEVER;
                }
                wake_by(deadline, tcb, &mut self.connections.timers);
                continue;
            }
            match self.serve(index, app, egress) {
                Progress::RingFull => break,
                // Behind those that did send, it would never find room.
                Progress::OffloadFull => {
                    end_of_blocked += usize::from(self.ready.swap_last_to(end_of_blocked))
                }
                Progress::Done | Progress::More => {}
            }
        }
        if served == self.ready.0.len() {
            self.ready.0.clear();
        } else {
            self.ready.0.drain(..served);
        }
        self.cx.clients.finish_releases();
        if !self.cx.replies.is_empty() {
            self.cx.flush_replies(egress);
            self.cx
                .replies
                .take_turns(self.cx.counters.get(Counter::SegmentsOut));
        }
    }

    /// Forgets what connections were about to do, for a host that will abort them all.
    pub fn cancel_turns(&mut self) {
        for index in self.ready.0.drain(..) {
            self.connections.slab[index].bookkeeping.queued = false;
        }
    }

    #[inline(never)]
    fn expire_timers(&mut self) {
        let now = self.cx.now;
        let mut budget = TIMER_BUDGET;
        loop {
            let expired = std::iter::from_fn(|| self.connections.timers.pop(now, &mut budget));
            let batch: ArrayVec<u32, BATCH> = expired.take(BATCH).collect();
            self.connections.touch_pages(&batch);
            batch
                .iter()
                .for_each(|&index| self.connections.slab[index].prefetch());
            for &index in &batch {
                let tcb = &mut self.connections.slab[index];
                tcb.bookkeeping.wakes_at = Instant::NEVER;
                tcb.on_wake(&mut self.cx);
                self.ready.add(tcb);
            }
            if !batch.is_full() {
                break;
            }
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

    #[inline(never)]
    fn serve(
        &mut self,
        index: u32,
        app: &mut impl Application,
        egress: &mut impl Egress,
    ) -> Progress {
        if self.connections.slab[index].is_idle(self.cx.now) {
            self.set_idle_timers(index);
            return Progress::Done;
        }
        let (tcb, cx) = (&mut self.connections.slab[index], &mut self.cx);
        if let Some(deadline) = tcb.send_predicted::<true>(cx, egress) {
            wake_by(deadline, tcb, &mut self.connections.timers);
            return Progress::Done;
        }
        let had_callbacks = tcb.has_callbacks();
        if had_callbacks {
            tcb.run_callbacks(cx, app);
        }
        let progress = if tcb.state.is_over() {
            tcb.send_last_ack(cx, egress);
            Progress::Done
        } else {
            tcb.transmit(cx, egress)
        };
        if tcb.state.is_over() {
            self.finish_close(index, app);
            return progress;
        }
        wake_by(tcb.deadline(cx), tcb, &mut self.connections.timers);
        if progress != Progress::Done || had_callbacks && tcb.has_callbacks_now(cx) {
            self.make_ready(index);
        }
        progress
    }

    /// Among many connections, the next request is likely to be far off. A flight that waited for
    /// it would go cold, and its timer would then load it and the TCB only to give it back.
    #[inline(always)]
    fn set_idle_timers(&mut self, index: u32) {
        let has_many = self.has_many_connections();
        let (tcb, cx) = (&mut self.connections.slab[index], &mut self.cx);
        // A reply is likely to follow while an ACK is delayed.
        if has_many && !tcb.receiver.owes_ack() && tcb.sender.release_unchanged_flight(cx) {
            tcb.bookkeeping.wakes_at = Instant::NEVER;
            self.connections.timers.cancel(index);
        } else if let Some(flight) = &mut tcb.sender.flight {
            flight.pacer.on_blocked();
            tcb.set_send_timers(false, cx);
        }
        wake_by(tcb.deadline(cx), tcb, &mut self.connections.timers);
    }

    /// Tells the application, and frees the slot once it has let go.
    #[inline(never)]
    fn finish_close(&mut self, index: u32, app: &mut impl Application) {
        self.retire(index);
        let (tcb, cx) = (&mut self.connections.slab[index], &mut self.cx);
        tcb.notify_closed(cx, app);
        if tcb.user.released {
            tcb.receiver.release_queue(cx);
            cx.external.set(index, 0, &mut cx.buffers);
            cx.clients.release(index);
            tcb.bookkeeping.vacant = true;
            self.outgoing -= usize::from(tcb.listener.is_none());
            return self.connections.free(index);
        }
        // An application that still has bytes to read may be waiting for its timer.
        tcb.receiver.release_empty_queue(cx);
        self.connections.timers.cancel(index);
        tcb.bookkeeping.wakes_at = Instant::NEVER;
        wake_by(tcb.user.timer, tcb, &mut self.connections.timers);
        if !tcb.user.notified_closed && tcb.has_callbacks_now(cx) {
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

/// Moves a connection's timer forward if it must; one that is early finds nothing to do.
#[inline(always)]
fn wake_by(deadline: Instant, tcb: &mut Tcb, timers: &mut Wheel) {
    if deadline < tcb.bookkeeping.wakes_at {
        tcb.bookkeeping.wakes_at = deadline;
        timers.set(tcb.id.index, deadline);
    }
}
