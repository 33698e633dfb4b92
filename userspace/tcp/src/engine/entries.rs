//! What the engine keeps for a flow in each of its states.

use shunt_wire::{FlowKey, Segment, Seq};

use crate::handshake::{Handshake, TimestampClock};
use crate::store::{Slab, Wheel};
use crate::tcb::Tcb;
use crate::time::is_before;
use crate::{Config, Instant};

/// Entries of one kind, each with a timer.
pub(super) struct TimedSlab<T> {
    pub slab: Slab<T>,
    pub timers: Wheel,
}

impl<T> TimedSlab<T> {
    pub fn new(limit: u32, now: Instant) -> Self {
        let slab = Slab::new(limit);
        Self {
            timers: Wheel::new(slab.limit(), now),
            slab,
        }
    }

    /// The entries whose timer is set, from an index on, and when each expires.
    pub fn iter_from(&self, from_index: usize) -> impl Iterator<Item = (usize, &T, Instant)> {
        let slots = self.slab.slots().iter().enumerate().skip(from_index);
        slots.filter_map(|(index, entry)| Some((index, entry, self.timers.expiry(index as u32)?)))
    }

    #[inline(always)]
    pub fn free(&mut self, index: u32) {
        self.timers.cancel(index);
        self.slab.free(index);
    }
}

impl TimedSlab<Tcb> {
    /// Starts to load one line each of these connections' TCBs, timers and flights.
    #[inline(always)]
    pub fn touch_pages(&self, indices: &[u32]) {
        for &index in indices {
            shunt_memory::prefetch(&self.slab[index].sender.flight);
        }
        for &index in indices {
            self.timers.prefetch(index);
        }
        for &index in indices {
            if let Some(flight) = &self.slab[index].sender.flight {
                shunt_memory::prefetch_part(&flight.queue, 0..1);
            }
        }
    }
}

/// Connections that something happened to, in the order they will be served.
#[derive(Default)]
pub(super) struct ReadyQueue(pub Vec<u32>);

impl ReadyQueue {
    #[inline(always)]
    pub fn add(&mut self, tcb: &mut Tcb) {
        if !std::mem::replace(&mut tcb.bookkeeping.queued, true) {
            self.0.push(tcb.id.index);
        }
    }

    /// Says whether there is such a position.
    pub fn swap_last_to(&mut self, position: usize) -> bool {
        let len = self.0.len();
        (position < len)
            .then(|| self.0.swap(position, len - 1))
            .is_some()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// A passive open in SYN-RECEIVED, at a third of the size of a TCB.
pub(super) struct HalfOpen {
    pub handshake: Handshake,
    pub first_sent_at: Instant,
    /// On the timestamp clock.
    pub next_challenge: u32,
    pub timeouts: u8,
    /// The SYN-ACK went out more than once.
    pub is_repeated: bool,
}

pub(super) struct TimeWait {
    pub flow: FlowKey,
    pub snd_nxt: Seq,
    pub rcv_nxt: Seq,
    pub clock: TimestampClock,
    pub has_timestamps: bool,
    /// An exact reset has shown that the peer holds nothing of the connection.
    pub was_reset: bool,
    pub window: u16,
    /// Both on the timestamp clock.
    pub began: u32,
    pub next_challenge: u32,
}

impl TimeWait {
    /// RFC 6191 §2.
    pub fn is_older_than(&self, syn: &Segment<'_>, config: &Config) -> bool {
        let is_further_on = syn.header.seq >= self.rcv_nxt;
        match syn.header.timestamps.filter(|_| config.timestamps) {
            Some(stamps) if self.has_timestamps => {
                is_before(self.clock.recent, stamps.value)
                    || stamps.value == self.clock.recent && is_further_on
            }
            Some(_) => true,
            None => is_further_on,
        }
    }
}
