//! A set of sequence numbers, all within one window.

use shunt_wire::{Seq, SeqRange};

/// Sorted ranges that neither overlap nor touch. Callers bound their number.
#[derive(Clone, Default, Debug)]
pub(crate) struct RangeSet {
    ranges: Vec<SeqRange>,
    bytes: u32,
}

impl RangeSet {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    /// How many sequence numbers are in the set.
    #[inline]
    pub fn bytes(&self) -> u32 {
        self.bytes
    }

    #[inline]
    pub fn first(&self) -> Option<SeqRange> {
        self.ranges.first().copied()
    }

    pub fn ranges(&self) -> &[SeqRange] {
        &self.ranges
    }

    pub fn heap_bytes(&self) -> usize {
        self.ranges.capacity() * size_of::<SeqRange>()
    }

    pub fn clear(&mut self) {
        self.ranges.clear();
        self.bytes = 0;
    }

    pub fn containing(&self, seq: Seq) -> Option<SeqRange> {
        self.overlapping(SeqRange::new(seq, seq + 1))
            .first()
            .copied()
    }

    /// The ranges that share a number with `range`, whole.
    pub fn overlapping(&self, range: SeqRange) -> &[SeqRange] {
        &self.ranges[self.positions(range)]
    }

    /// Whether inserting `range` would leave at most `limit` ranges.
    pub fn has_room_for(&self, range: SeqRange, limit: usize) -> bool {
        self.ranges.len() < limit || !self.positions(Self::widened(range)).is_empty()
    }

    /// The parts of `range` that are not in the set, in order.
    pub fn gaps(&self, range: SeqRange) -> impl Iterator<Item = SeqRange> + '_ {
        let end_mark = SeqRange::new(range.end, range.end);
        let mut start = range.start;
        let walls = self.overlapping(range).iter().copied().chain([end_mark]);
        walls
            .map(move |wall| SeqRange::new(std::mem::replace(&mut start, wall.end), wall.start))
            .filter(|gap| !gap.is_empty())
    }

    pub fn insert(&mut self, range: SeqRange) {
        if range.is_empty() {
            return;
        }
        let touched = self.positions(Self::widened(range));
        let merged = self.ranges[touched.clone()]
            .iter()
            .fold(range, |all, part| {
                SeqRange::new(all.start.min(part.start), all.end.max(part.end))
            });
        self.replace(touched, &[merged]);
    }

    pub fn remove(&mut self, range: SeqRange) {
        let touched = self.positions(range);
        let parts = &self.ranges[touched.clone()];
        if let (Some(first), Some(last)) = (parts.first(), parts.last()) {
            let rest = [
                SeqRange::new(first.start, range.start),
                SeqRange::new(range.end, last.end),
            ];
            let (from, to) = (
                usize::from(rest[0].is_empty()),
                2 - usize::from(rest[1].is_empty()),
            );
            self.replace(touched, &rest[from..to]);
        }
    }

    pub fn remove_before(&mut self, seq: Seq) {
        if let Some(first) = self.first() {
            self.remove(SeqRange::new(first.start, seq));
        }
    }

    fn widened(range: SeqRange) -> SeqRange {
        SeqRange::new(range.start - 1, range.end + 1)
    }

    fn positions(&self, range: SeqRange) -> std::ops::Range<usize> {
        if range.is_empty() {
            return 0..0;
        }
        let from = self.ranges.partition_point(|held| held.end <= range.start);
        from..from + self.ranges[from..].partition_point(|held| held.start < range.end)
    }

    fn replace(&mut self, positions: std::ops::Range<usize>, with: &[SeqRange]) {
        self.bytes += with.iter().map(SeqRange::len).sum::<u32>();
        let removed = self.ranges.splice(positions, with.iter().copied());
        self.bytes -= removed.map(|range| range.len()).sum::<u32>();
    }
}
