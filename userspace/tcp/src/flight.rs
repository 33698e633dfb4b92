//! What a sender needs only while it is busy. All that must outlast a pause is in the TCB, or goes
//! there by way of [`Recovery::retire`].

use std::mem::offset_of;

use shunt_wire::Seq;

use crate::congestion::{Pacer, Path};
use crate::recovery::Recovery;
use crate::store::{BufferPool, SendQueue};
use crate::time::{MILLISECOND, Micros};
use crate::{Config, Instant};

/// A paced connection's timer expires far more often than this.
const RECOUNT_INTERVAL: Micros = 50 * MILLISECOND;

/// What a flight's timer is for.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub(crate) enum SendTimer {
    /// To be chosen after the next transmission.
    #[default]
    Unset,
    Retransmit,
    /// Data waits for the peer's window.
    Persist,
    /// Nothing is queued: the window decays, and then the flight goes back to the pool.
    Idle,
    /// A SYN waits for our reset of an old connection to take effect.
    RepeatSyn,
}

/// A segment that a timer or the handshake asks for, whatever the windows say.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Forced {
    Syn,
    LossProbe,
    /// RFC 9293 §3.8.6.2.1, rule 4.
    SmallSegment,
}

/// Whether an active open's SYN had the Fast Open option.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum FastOpen {
    #[default]
    Untried,
    Offered,
    GivenUp,
}

/// The handshake, in a connection's first flight.
#[derive(Default)]
pub(crate) struct Opening {
    pub first_sent_at: Instant,
    pub is_repeated: bool,
    /// The SYN has been repeated early since the last timeout.
    pub was_repeated_early: bool,
    pub fast_open: FastOpen,
    /// From a router that could not carry our SYN.
    pub reported_mtu: Option<u16>,
}

/// The state of a sender that is busy, or lately was. What a short reply
/// touches lies in one run, from the end of `recovery` into the queue's inline bytes.
#[repr(C, align(64))]
pub(crate) struct Flight {
    pub opening: Opening,
    pub pacer: Pacer,
    /// When to try sending again, after the pacer or a missing route said no.
    pub paced_until: Instant,
    /// SND.NXT when a segment was last offloaded, unless an ordinary frame is known to have followed.
    pub offloaded_end: Option<Seq>,
    /// What is counted against the budget besides the queue's ring.
    pub charged: u32,
    recount_at: Instant,
    pub recovery: Recovery,
    pub timer_at: Instant,
    pub probe_at: Instant,
    /// When the wait for an acknowledgment began.
    pub waiting_since: Instant,
    pub timer: SendTimer,
    /// Timeouts since the last progress.
    pub timeouts: u8,
    pub forced: Option<Forced>,
    /// The end of the last short segment, for Nagle's algorithm.
    pub short_end: Option<Seq>,
    /// SND.UP.
    pub urgent_end: Option<Seq>,
    pub queue: SendQueue,
}

impl Default for Flight {
    fn default() -> Self {
        Self {
            queue: SendQueue::default(),
            timer_at: Instant::NEVER,
            probe_at: Instant::NEVER,
            paced_until: Instant::NEVER,
            waiting_since: Instant::ZERO,
            timer: SendTimer::Unset,
            opening: Opening::default(),
            timeouts: 0,
            forced: None,
            short_end: None,
            urgent_end: None,
            offloaded_end: None,
            charged: 0,
            recount_at: Instant::ZERO,
            pacer: Pacer::default(),
            recovery: Recovery::default(),
        }
    }
}

impl Flight {
    /// Loads what a reply of usual length touches.
    #[inline]
    pub fn prefetch(&self) {
        const FIRST: usize = offset_of!(Flight, recovery) + Recovery::HOT_OFFSET;
        const END: usize = offset_of!(Flight, queue) + SendQueue::HOT_BYTES;
        shunt_memory::prefetch_part(self, FIRST..END);
    }

    /// The rate for a segment that follows `ahead` more bytes, with `pipe` in flight now.
    #[inline]
    pub fn pacing_rate(&self, pipe: u32, ahead: u32, path: &Path, config: &Config) -> Option<f64> {
        let is_bulk = config.pacing && self.pacer.run.saturating_add(ahead) >= config.unpaced_bytes;
        (self.recovery.controller).pacing_rate(pipe + ahead, path, is_bulk)
    }

    #[inline]
    pub fn set_timer(&mut self, timer: SendTimer, at: Instant) {
        (self.timer, self.timer_at, self.probe_at) = (timer, at, Instant::NEVER);
    }

    #[inline]
    pub fn on_progress(&mut self, now: Instant) {
        self.set_timer(SendTimer::Unset, Instant::NEVER);
        self.waiting_since = now;
        self.timeouts = 0;
        self.forced = None;
    }

    /// Counts the memory that grows without asking the budget. Doing so at each change would slow
    /// every ACK, so it is done whenever the connection's timer expires.
    #[inline]
    pub fn recount(&mut self, now: Instant, buffers: &mut BufferPool) {
        if now < self.recount_at {
            return;
        }
        self.recount_at = now.after(RECOUNT_INTERVAL);
        let size = self.recovery.heap_bytes() + self.queue.shared_heap_bytes();
        buffers.recharge(&mut self.charged, size);
    }

    /// Every field is named, so that a new one must be shown to mean nothing once all is
    /// acknowledged.
    pub fn reset(&mut self, buffers: &mut BufferPool) {
        let Self {
            opening,
            pacer,
            paced_until,
            offloaded_end,
            charged,
            recount_at,
            recovery,
            timer_at,
            probe_at,
            waiting_since,
            timer,
            timeouts,
            forced,
            short_end,
            urgent_end,
            queue,
        } = self;
        (*opening, *pacer) = Default::default();
        recovery.reset();
        [*paced_until, *timer_at, *probe_at] = [Instant::NEVER; 3];
        (*waiting_since, *timer, *timeouts) = Default::default();
        (*forced, *short_end, *urgent_end, *offloaded_end) = Default::default();
        // Records that were counted must not stay allocated in the arena, where nothing counts them.
        if *charged != 0 {
            buffers.recharge(charged, 0);
            *recovery = Recovery::default();
        }
        *recount_at = Instant::ZERO;
        queue.clear(buffers);
    }
}
