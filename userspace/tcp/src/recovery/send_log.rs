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
pub(super) struct SendLog(VecDeque<Burst>);

impl SendLog {
    #[inline]
    pub fn record(&mut self, end: Seq, at: Instant) {
        let full = self.0.len() == MAX_BURSTS;
        match self.0.back_mut() {
            Some(last) if last.at == at || full => *last = Burst { end, at },
            _ => self.0.push_back(Burst { end, at }),
        }
    }

    /// Forgets what lies before `una`, and returns when the last of it was sent.
    #[inline]
    pub fn acknowledge(&mut self, una: Seq) -> Option<Instant> {
        while let Some(&Burst { end, at }) = self.0.front() {
            if end <= una {
                self.0.pop_front();
            }
            if end >= una {
                return Some(at);
            }
        }
        None
    }

    /// The burst that holds `seq`.
    pub fn burst_of(&self, seq: Seq) -> Option<Burst> {
        self.0
            .get(self.0.partition_point(|burst| burst.end <= seq))
            .copied()
    }

    #[inline]
    pub fn prefetch(&self) {
        if let Some(first) = self.0.front() {
            shunt_wire::prefetch(first);
        }
    }

    pub fn reset(&mut self) {
        self.0.clear();
        self.0.shrink_to(16);
    }
}
