//! Sequence numbers, which wrap (RFC 9293 §3.4).

use std::cmp::Ordering;
use std::ops::{Add, AddAssign, Sub};

/// A position in a 32-bit circular space. Order holds between numbers under 2^31 apart.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default, Debug)]
pub struct Seq(pub u32);

impl Seq {
    #[inline]
    pub fn max(self, other: Self) -> Self {
        if self < other { other } else { self }
    }

    #[inline]
    pub fn min(self, other: Self) -> Self {
        if self < other { self } else { other }
    }

    /// How far this is past `earlier`, or zero if it is not.
    #[inline]
    pub fn past(self, earlier: Self) -> u32 {
        if self > earlier { self - earlier } else { 0 }
    }

    /// `low <= self <= high` going forward from `low`. Unlike two comparisons, this is
    /// right for every value that a peer can choose.
    #[inline]
    pub fn within(self, low: Self, high: Self) -> bool {
        self - low <= high - low
    }

    #[inline]
    fn lead_over(self, other: Self) -> i32 {
        (self - other).cast_signed()
    }
}

impl PartialOrd for Seq {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.lead_over(*other).cmp(&0))
    }
}

impl Add<u32> for Seq {
    type Output = Self;
    #[inline]
    fn add(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count))
    }
}

impl AddAssign<u32> for Seq {
    #[inline]
    fn add_assign(&mut self, count: u32) {
        *self = *self + count;
    }
}

impl Sub<u32> for Seq {
    type Output = Self;
    #[inline]
    fn sub(self, count: u32) -> Self {
        Self(self.0.wrapping_sub(count))
    }
}

impl Sub for Seq {
    type Output = u32;
    #[inline]
    fn sub(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

/// The sequence numbers from `start` up to, but not including, `end`.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub struct SeqRange {
    pub start: Seq,
    pub end: Seq,
}

impl SeqRange {
    #[inline]
    pub fn new(start: Seq, end: Seq) -> Self {
        Self { start, end }
    }

    #[inline]
    pub fn len(&self) -> u32 {
        self.end.past(self.start)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The part that both ranges have, which may be empty.
    #[inline]
    pub fn overlap(&self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    /// Whether `inner` is well formed and lies wholly inside, whatever its values.
    #[inline]
    pub fn encloses(&self, inner: Self) -> bool {
        inner.start.within(self.start, self.end) && inner.end.within(inner.start, self.end)
    }
}
