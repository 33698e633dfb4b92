//! When each byte in flight was first sent.

use std::collections::VecDeque;

use shunt_wire::Seq;

use crate::Instant;

/// Beyond this, new data joins the last burst, which makes times coarser and nothing else.
const MAX_BURSTS: usize = 8192;

/// What was sent at one instant. It starts where the one before ends.
#[derive(Clone, Copy)]
pub(super) struct Burst {
    pub end: Seq,
    pub at: Instant,
}

/// In order of both sequence and time.
#[derive(Default)]
pub(super) struct SendLog {
    /// Apart from the rest, so that a single reply needs no memory of its own.
    newest: Option<Burst>,
    older: VecDeque<Burst>,
}

impl SendLog {
    /// [`Self::record`] on an empty log.
    #[inline]
    pub fn begin(&mut self, end: Seq, at: Instant) {
        self.newest = Some(Burst { end, at });
    }

    #[inline]
    pub fn record(&mut self, end: Seq, at: Instant) {
        if let Some(last) = self.newest.replace(Burst { end, at })
            && last.at != at
            && self.older.len() < MAX_BURSTS
        {
            self.older.push_back(last);
        }
    }

    /// Forgets what lies before `una`, and returns when the last of it was sent.
    #[inline]
    pub fn acknowledge(&mut self, una: Seq) -> Option<Instant> {
        while self.older.pop_front_if(|burst| burst.end < una).is_some() {}
        let last = self
            .older
            .front()
            .copied()
            .or(self.newest.filter(|burst| burst.end >= una));
        self.older.pop_front_if(|burst| burst.end == una);
        self.newest.take_if(|burst| burst.end <= una);
        last.map(|burst| burst.at)
    }

    /// Forgets everything, and returns when the last of it was sent.
    #[inline]
    pub fn acknowledge_all(&mut self) -> Option<Instant> {
        self.older.clear();
        self.newest.take().map(|burst| burst.at)
    }

    pub fn heap_bytes(&self) -> usize {
        self.older.capacity() * size_of::<Burst>()
    }

    pub fn oldest_sent_at(&self) -> Option<Instant> {
        self.older
            .front()
            .or(self.newest.as_ref())
            .map(|burst| burst.at)
    }

    /// The burst that holds `seq`.
    pub fn burst_of(&self, seq: Seq) -> Option<Burst> {
        let older = self
            .older
            .get(self.older.partition_point(|burst| burst.end <= seq));
        older
            .copied()
            .or(self.newest.filter(|burst| burst.end > seq))
    }
}
