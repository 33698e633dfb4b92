//! Which outstanding bytes arrived, are lost, or were sent again (RFC 2018 §5).
//!
//! It holds ranges, not segments, so the work per ACK does not grow with the window, and a
//! retransmission can be cut to a new MSS.

use std::collections::VecDeque;

use shunt_wire::{Seq, SeqRange};

use crate::Instant;
use crate::store::RangeSet;

/// Further SACK blocks are ignored. The other sets are bounded by this and the next.
const MAX_SACKED_RANGES: usize = 1024;
/// Further retransmissions wait until some of these are settled.
const MAX_RETRANSMISSIONS: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Retransmission {
    pub range: SeqRange,
    pub at: Instant,
}

#[derive(Default)]
pub(super) struct Scoreboard {
    pub sacked: RangeSet,
    /// Waiting to be sent again.
    pub lost: RangeSet,
    pub ever_resent: RangeSet,
    /// Retransmissions in flight, oldest first.
    pub retransmissions: VecDeque<Retransmission>,
    una: Seq,
}

impl Scoreboard {
    pub fn is_clean(&self) -> bool {
        self.sacked.is_empty() && self.lost.is_empty() && self.ever_resent.is_empty()
    }

    pub fn heap_bytes(&self) -> usize {
        let sets = [&self.sacked, &self.lost, &self.ever_resent].map(RangeSet::heap_bytes);
        sets.iter().sum::<usize>() + self.retransmissions.capacity() * size_of::<Retransmission>()
    }

    pub fn next_lost(&self) -> Option<SeqRange> {
        self.lost
            .first()
            .filter(|_| self.retransmissions.len() < MAX_RETRANSMISSIONS)
    }

    pub fn has_room_for(&self, block: SeqRange) -> bool {
        self.sacked.has_room_for(block, MAX_SACKED_RANGES)
    }

    pub fn on_sacked(&mut self, block: SeqRange) {
        self.sacked.insert(block);
        self.lost.remove(block);
    }

    pub fn on_acked(&mut self, una: Seq) {
        self.una = una;
        for set in [&mut self.sacked, &mut self.lost, &mut self.ever_resent] {
            set.remove_before(una);
        }
        while self
            .retransmissions
            .front()
            .is_some_and(|retransmission| self.is_delivered(retransmission.range))
        {
            self.retransmissions.pop_front();
        }
        if self.ever_resent.is_empty() {
            self.retransmissions.clear();
        }
    }

    pub fn on_resent(&mut self, range: SeqRange, at: Instant) {
        self.lost.remove(range);
        self.ever_resent.insert(range);
        match self.retransmissions.back_mut() {
            Some(last) if last.at == at && last.range.end == range.start => {
                last.range.end = range.end
            }
            _ => self.retransmissions.push_back(Retransmission { range, at }),
        }
    }

    /// Marks what of `range` has not arrived, and returns how much of that was not yet marked.
    pub fn mark_lost(&mut self, range: SeqRange) -> u32 {
        let before = self.lost.bytes();
        for gap in self
            .sacked
            .gaps(SeqRange::new(range.start.max(self.una), range.end))
        {
            self.lost.insert(gap);
        }
        self.lost.bytes() - before
    }

    /// The same, but spares what has been sent again since.
    pub fn mark_first_transmission_lost(&mut self, range: SeqRange) -> u32 {
        let before = self.lost.bytes();
        for gap in self.sacked.gaps(range) {
            self.ever_resent
                .gaps(gap)
                .for_each(|part| self.lost.insert(part));
        }
        self.lost.bytes() - before
    }

    pub fn mark_all_lost(&mut self, outstanding: SeqRange) -> u32 {
        // RFC 2018 §8: a SACKed byte at SND.UNA means that the peer threw its queue away.
        if self.sacked.containing(outstanding.start).is_some() {
            self.sacked.clear();
        }
        self.una = outstanding.start;
        self.retransmissions.clear();
        self.mark_lost(outstanding)
    }

    pub fn unmark_never_resent(&mut self) {
        if let (Some(first), Some(last)) = (self.lost.first(), self.lost.ranges().last()) {
            let span = SeqRange::new(first.start, last.end);
            self.ever_resent
                .gaps(span)
                .for_each(|gap| self.lost.remove(gap));
        }
    }

    fn is_delivered(&self, range: SeqRange) -> bool {
        self.sacked
            .gaps(SeqRange::new(range.start.max(self.una), range.end))
            .next()
            .is_none()
    }
}
