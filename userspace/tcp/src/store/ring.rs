//! The storage of a send queue.

use std::ops::{Deref, DerefMut};

use super::pool::{BufferPool, MIN_BUFFER};

/// Empty, or a power of two long. The smallest size is inline, which spares a short reply a
/// pointer's cache and TLB miss.
#[repr(C)]
pub(super) struct Ring {
    pooled: Box<[u8]>,
    is_inline: bool,
    inline: [u8; MIN_BUFFER],
}

impl Default for Ring {
    fn default() -> Self {
        Self {
            pooled: Box::default(),
            is_inline: false,
            inline: [0; _],
        }
    }
}

impl Ring {
    /// Grows to a `size` that the pool can afford, and keeps the `len` bytes at `position`.
    pub fn grow(&mut self, size: usize, position: usize, len: usize, pool: &mut BufferPool) {
        if size == MIN_BUFFER {
            self.is_inline = true;
            return pool.charge(size);
        }
        let mut larger = pool.take(size);
        let (first, second) = self.read(position, len);
        write(&mut larger, position, first);
        write(&mut larger, position + first.len(), second);
        self.release(pool);
        self.pooled = larger;
    }

    #[inline(always)]
    pub fn release(&mut self, pool: &mut BufferPool) {
        if std::mem::take(&mut self.is_inline) {
            pool.refund(MIN_BUFFER);
        } else {
            pool.give(std::mem::take(&mut self.pooled));
        }
    }

    /// The `len` bytes at `position`, before and after the wrap.
    pub fn read(&self, position: usize, len: usize) -> (&[u8], &[u8]) {
        let (low, high) = self.split_at(position & self.len().saturating_sub(1));
        let first = len.min(high.len());
        (&high[..first], &low[..len - first])
    }

    pub fn write(&mut self, position: usize, bytes: &[u8]) {
        write(self, position, bytes);
    }
}

#[inline]
fn write(ring: &mut [u8], position: usize, bytes: &[u8]) {
    let (low, high) = ring.split_at_mut(position & ring.len().saturating_sub(1));
    if let Some(room) = high.get_mut(..bytes.len()) {
        room.copy_from_slice(bytes);
    } else {
        let (first, second) = bytes.split_at(high.len());
        high.copy_from_slice(first);
        low[..second.len()].copy_from_slice(second);
    }
}

impl Deref for Ring {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        if self.is_inline {
            &self.inline
        } else {
            &self.pooled
        }
    }
}

impl DerefMut for Ring {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        if self.is_inline {
            &mut self.inline
        } else {
            &mut self.pooled
        }
    }
}
