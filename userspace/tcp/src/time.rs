//! Time as the engine is told it.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A span of time in microseconds.
pub(crate) type Micros = u64;

pub(crate) const MILLISECOND: Micros = 1_000;
pub(crate) const SECOND: Micros = 1_000_000;

/// Microseconds since an origin of the caller's choice. It must never go backwards.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default, Debug)]
pub struct Instant(u64);

impl Instant {
    pub const ZERO: Self = Self(0);
    pub(crate) const NEVER: Self = Self(u64::MAX);

    #[inline]
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    #[inline]
    pub const fn as_micros(self) -> u64 {
        self.0
    }

    /// The timestamp clock, which wraps.
    #[inline]
    pub(crate) fn millis(self) -> u32 {
        (self.0 / MILLISECOND) as u32
    }

    /// For the engine's own spans, which are far too short to overflow.
    #[inline]
    pub(crate) fn after(self, span: Micros) -> Self {
        Self(self.0 + span)
    }

    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Micros {
        self.0.saturating_sub(earlier.0)
    }

    /// How long ago the timestamp clock read `millis`, if that is within a tick of `limit`.
    pub(crate) fn age_of(self, millis: u32, limit: Micros) -> Option<Micros> {
        let age = self.millis().wrapping_sub(millis).max(1);
        Some(Micros::from(age) * MILLISECOND).filter(|age| *age <= limit + MILLISECOND)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;
    #[inline]
    fn add(self, span: Duration) -> Self {
        let whole = span.as_secs().saturating_mul(SECOND);
        Self(
            self.0
                .saturating_add(whole)
                .saturating_add(span.subsec_micros().into()),
        )
    }
}

impl Sub for Instant {
    type Output = Duration;
    /// Zero if `earlier` is later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.since(earlier))
    }
}

/// Order on a wrapping 32-bit clock.
#[inline]
pub(crate) fn is_before(stamp: u32, other: u32) -> bool {
    stamp.wrapping_sub(other).cast_signed() < 0
}
