//! Test data whose every byte is known from its offset.

use std::sync::LazyLock;

/// A prime, so that no slip by a segment, a buffer or a power of two goes unseen.
const PERIOD: usize = 262_139;

/// Twice the period, so that a slice need not wrap.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; PERIOD];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise.repeat(2)
});

/// An endless stream of bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stream {
    start: u64,
}

impl Stream {
    /// Streams with different numbers differ.
    pub(crate) const fn new(number: u32) -> Self {
        Self {
            start: number as u64 * 10_007,
        }
    }

    /// The bytes from `offset` on: `len` of them, but never more than a quarter of a mebibyte.
    pub(crate) fn slice(self, offset: u64, len: usize) -> &'static [u8] {
        let start = ((self.start + offset) % PERIOD as u64) as usize;
        &NOISE[start..start + len.min(PERIOD)]
    }

    pub(crate) fn matches(self, offset: u64, bytes: &[u8]) -> bool {
        let same = |piece: &[u8]| piece == self.slice(offset, piece.len());
        bytes.chunks(PERIOD).all(same)
    }
}
