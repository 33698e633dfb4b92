//! Segments that echo a cookie which does not open.
//!
//! One may have overtaken the first segment of its connection, which will come again. Or the
//! connection is gone, and its sender should hear so. Only time tells which.

use crate::Instant;
use crate::time::{Micros, SECOND};

const SLOTS: usize = 256;
const GRACE: Micros = 30 * SECOND;

/// When each cookie was first refused. A collision only starts the grace again.
pub(super) struct Overtakers(Box<[(u32, Instant); SLOTS]>);

impl Overtakers {
    pub fn new() -> Self {
        Self(Box::new([(0, Instant::ZERO); SLOTS]))
    }

    /// Whether the first segment may still come. `hash` is the flow's.
    pub fn may_wait(&mut self, hash: u32, cookie: u32, now: Instant) -> bool {
        let slot = &mut self.0[hash as usize % SLOTS];
        if slot.0 != cookie {
            *slot = (cookie, now);
        }
        now.since(slot.1) < GRACE
    }
}
