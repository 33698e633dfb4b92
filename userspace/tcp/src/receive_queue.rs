//! What a receiver holds for its application, and what it has to report beyond RCV.NXT.

use arrayvec::ArrayVec;
use shunt_wire::{Seq, SeqRange};

use crate::store::{RangeSet, ReceiveBuffer};

/// It goes back to its pool only when it is empty, so nothing in it outlives its use.
#[derive(Default)]
pub(crate) struct ReceiveQueue {
    pub buffer: ReceiveBuffer,
    pub out_of_order: RangeSet,
    /// What `out_of_order` counts against the budget.
    pub charged: u32,
    /// A number from each of the blocks that changed last, newest first.
    recent: ArrayVec<Seq, 4>,
    /// Each is reported once, as the D-SACK of an ACK of its own. Oldest first.
    duplicates: ArrayVec<SeqRange, 4>,
    /// A FIN that came before the data ahead of it.
    pub early_fin: Option<Seq>,
    /// A sender without SACK counts ACKs, so each segment beyond a gap gets its own.
    pub duplicate_acks_owed: u8,
    /// Unconsumed bytes up to the urgent mark, whether or not they have arrived.
    pub urgent: u32,
}

impl ReceiveQueue {
    pub fn has_gap(&self) -> bool {
        !self.out_of_order.is_empty() || self.early_fin.is_some()
    }

    pub fn is_drained(&self) -> bool {
        self.buffer.unread_len() == 0 && !self.has_gap() && self.urgent == 0
    }

    pub fn is_empty(&self) -> bool {
        self.is_drained() && self.duplicates.is_empty()
    }

    pub fn consume(&mut self, len: usize) {
        self.buffer.consume(len);
        self.urgent = self.urgent.saturating_sub(len as u32);
    }

    /// Whether one ACK cannot say all that the segments since the last one call for.
    pub fn owes_extra_ack(&self) -> bool {
        self.duplicate_acks_owed > 0 || self.duplicates.len() > 1
    }

    /// Returns whether there is more to report.
    pub fn on_ack_sent(&mut self) -> bool {
        self.duplicates.pop_at(0);
        self.duplicate_acks_owed = self.duplicate_acks_owed.saturating_sub(1);
        !self.duplicates.is_empty()
    }

    /// A sender takes a reduction back only when it has heard of every needless byte.
    pub fn on_duplicate(&mut self, range: SeqRange) {
        if let Some(last) = self.duplicates.last_mut()
            && last.end == range.start
        {
            last.end = range.end;
        } else if !self.duplicates.is_full() {
            self.duplicates.push(range);
        }
    }

    /// Notes what of `range` is held already. Of a segment's duplicate parts only the first is
    /// reported (RFC 2883 §4.2), and that may have been trimmed off its front.
    pub fn note_overlap(&mut self, range: SeqRange) {
        let Some(held) = self.out_of_order.overlapping(range).first() else {
            return;
        };
        let overlap = held.overlap(range);
        let front = self.duplicates.last().map(|last| last.end);
        if front != Some(range.start) || overlap.start == range.start {
            self.on_duplicate(overlap);
        }
    }

    /// RFC 2018 §4 and RFC 2883 §4: a duplicate and the block around it, then the newest blocks.
    pub fn sack_blocks(&self, limit: usize) -> ArrayVec<SeqRange, 4> {
        let duplicate = self.duplicates.first().copied();
        let mut blocks: ArrayVec<SeqRange, 4> = duplicate.into_iter().collect();
        let reported = blocks.len();
        let lowest = self.out_of_order.ranges().iter().take(4);
        let numbers = (duplicate.map(|range| range.start).into_iter())
            .chain(self.recent.iter().copied())
            .chain(lowest.map(|range| range.start))
            .chain(self.early_fin);
        for block in numbers.filter_map(|seq| self.block_around(seq)) {
            if blocks.len() < limit && !blocks[reported..].contains(&block) {
                blocks.push(block);
            }
        }
        blocks
    }

    /// Makes the block around `seq` the first to be reported.
    pub fn touch(&mut self, seq: Seq) {
        let block = self.block_around(seq);
        let is_other = |other: &Seq| {
            self.block_around(*other)
                .is_some_and(|held| Some(held) != block)
        };
        let others = self.recent.iter().copied().filter(is_other).take(3);
        self.recent = [seq].into_iter().chain(others).collect();
    }

    /// The FIN's number counts in a block, but stays out of the set, which stands for bytes.
    fn block_around(&self, seq: Seq) -> Option<SeqRange> {
        let mut block = if self.early_fin == Some(seq) {
            let before = self.out_of_order.containing(seq - 1);
            before.unwrap_or(SeqRange::new(seq, seq))
        } else {
            self.out_of_order.containing(seq)?
        };
        block.end += u32::from(self.early_fin == Some(block.end));
        Some(block)
    }
}
