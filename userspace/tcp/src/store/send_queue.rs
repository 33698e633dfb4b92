//! Bytes that were written and are not yet acknowledged.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};
use shunt_wire::checksum;

use super::BufferPool;
use super::pool::MIN_BUFFER;
use super::ring::Ring;

/// Beyond this many shared runs, further ones are copied.
const MAX_SHARED_RUNS: usize = 1024;

/// Bytes that stay in the application's memory.
struct SharedRun {
    bytes: Bytes,
    /// Its place in the stream.
    position: u64,
    /// The place in the ring of the copied bytes that follow it.
    ring_position: usize,
}

/// A ring of copied bytes, with shared runs in between. Positions only ever grow.
#[derive(Default)]
#[repr(C)]
pub(crate) struct SendQueue {
    /// The place in the stream of the first byte.
    head: u64,
    shared: VecDeque<SharedRun>,
    ring_head: usize,
    copied: usize,
    len: usize,
    ring: Ring,
}

impl SendQueue {
    /// The fields, and the inline bytes of a reply of usual length.
    pub const HOT_BYTES: usize = size_of::<Self>() - MIN_BUFFER + 160;

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The size of the ring, which is always counted against the budget.
    pub fn capacity(&self) -> usize {
        self.ring.len()
    }

    /// The memory for shared runs, with the bytes that only this queue keeps alive.
    pub fn shared_heap_bytes(&self) -> usize {
        let sole = self.shared.iter().filter(|run| run.bytes.is_unique());
        self.shared.capacity() * size_of::<SharedRun>()
            + sole.map(|run| run.bytes.len()).sum::<usize>()
    }

    /// How many of `wanted` more bytes the budget lets us copy.
    #[inline]
    pub fn room(&self, wanted: usize, pool: &BufferPool) -> usize {
        let needed = self.copied + wanted;
        if needed <= self.ring.len() || pool.surely_grants(needed) {
            return wanted;
        }
        wanted.min(pool.largest_allowed(self.ring.len(), needed) - self.copied)
    }

    /// Copies as much of `bytes` as the budget allows, and returns how much.
    #[inline(always)]
    pub fn push(&mut self, bytes: &[u8], pool: &mut BufferPool) -> usize {
        // Until the ring first wraps, positions are indices.
        let tail = self.ring_head + self.copied;
        let Some(room) = self.ring.get_mut(tail..tail + bytes.len()) else {
            return self.push_around(bytes, pool);
        };
        self.copied += bytes.len();
        self.len += bytes.len();
        room.copy_from_slice(bytes);
        bytes.len()
    }

    #[inline(never)]
    fn push_around(&mut self, mut bytes: &[u8], pool: &mut BufferPool) -> usize {
        if self.copied + bytes.len() > self.ring.len() {
            self.grow(self.copied + bytes.len(), pool);
            bytes = &bytes[..bytes.len().min(self.ring.len() - self.copied)];
        }
        self.ring.write(self.ring_head + self.copied, bytes);
        self.copied += bytes.len();
        self.len += bytes.len();
        bytes.len()
    }

    pub fn push_shared(&mut self, bytes: Bytes, pool: &mut BufferPool) -> usize {
        let len = bytes.len();
        if len == 0 || self.shared.len() == MAX_SHARED_RUNS {
            return self.push(&bytes, pool);
        }
        let (position, ring_position) = (self.head + self.len as u64, self.ring_head + self.copied);
        self.shared.push_back(SharedRun {
            bytes,
            position,
            ring_position,
        });
        self.len += len;
        len
    }

    /// Drops bytes from the front until `len` are left.
    #[inline(always)]
    pub fn keep_last(&mut self, len: usize) {
        if len == 0 && self.shared.is_empty() {
            // Starting over keeps a request-and-reply connection on the same cache lines.
            (self.ring_head, self.copied, self.len) = (0, 0, 0);
            return;
        }
        let mut dropped = self.len - len;
        self.head += dropped as u64;
        self.len = len;
        if !self.shared.is_empty() {
            dropped -= self.drop_shared();
        }
        self.copied -= dropped;
        self.ring_head += dropped;
    }

    /// Fills `out` with the bytes at `offset`, and returns their checksum's sum.
    #[inline(always)]
    pub fn copy_out(&self, offset: usize, out: &mut [u8]) -> u64 {
        let start = (self.ring_head + offset) & self.ring.len().wrapping_sub(1);
        match self
            .ring
            .get(start..)
            .and_then(|rest| rest.get(..out.len()))
        {
            Some(bytes) if self.shared.is_empty() => checksum::copy_and_sum(out, bytes),
            _ => self.gather(offset, out),
        }
    }

    /// As [`Self::copy_out`], for consecutive calls. `rest` starts empty, and keeps the contiguous
    /// bytes that follow, so that each piece is looked up only once. Unless it `needs_sum`, the
    /// result means nothing.
    #[inline(always)]
    pub fn copy_next<'a>(
        &'a self,
        offset: usize,
        rest: &mut &'a [u8],
        out: &mut [u8],
        needs_sum: bool,
    ) -> u64 {
        if rest.is_empty() {
            *rest = self.piece_at(offset);
        }
        if let Some(bytes) = rest.split_off(..out.len()) {
            if needs_sum {
                return checksum::copy_and_sum(out, bytes);
            }
            out.copy_from_slice(bytes);
            return 0;
        }
        *rest = &[];
        self.gather(offset, out)
    }

    /// The `len` bytes at `offset`, where they lie.
    pub fn pieces(&self, mut offset: usize, len: usize) -> impl Iterator<Item = &[u8]> + Clone {
        let end = offset + len;
        std::iter::from_fn(move || {
            let piece = (offset < end).then(|| self.piece_at(offset))?;
            let piece = &piece[..piece.len().min(end - offset)];
            offset += piece.len();
            Some(piece)
        })
    }

    #[inline(always)]
    pub fn clear(&mut self, pool: &mut BufferPool) {
        self.keep_last(0);
        self.shared.shrink_to(8);
        self.ring.release(pool);
    }

    #[inline(never)]
    fn gather(&self, offset: usize, out: &mut [u8]) -> u64 {
        let (mut done, mut sum) = (0, 0);
        for piece in self.pieces(offset, out.len()) {
            let len = piece.len();
            let part = checksum::fold(checksum::copy_and_sum(&mut out[done..done + len], piece));
            // RFC 1071 §2 B: a piece at an odd offset has its bytes in the other lanes.
            sum += u64::from(if done % 2 == 0 {
                part
            } else {
                part.swap_bytes()
            });
            done += len;
        }
        sum
    }

    /// The contiguous bytes from `offset` on.
    fn piece_at(&self, offset: usize) -> &[u8] {
        let position = self.head + offset as u64;
        let index = self
            .shared
            .partition_point(|run| run.position + run.bytes.len() as u64 <= position);
        let (ring_end, len) = match self.shared.get(index) {
            Some(run) if run.position <= position => {
                return &run.bytes[(position - run.position) as usize..];
            }
            Some(run) => (run.ring_position, (run.position - position) as usize),
            None => (self.ring_head + self.copied, self.len - offset),
        };
        self.ring.read(ring_end - len, len).0
    }

    /// Drops the shared bytes that lie before the head, and returns how many.
    fn drop_shared(&mut self) -> usize {
        let mut dropped = 0;
        while let Some(run) = self
            .shared
            .front_mut()
            .filter(|run| run.position < self.head)
        {
            let len = run.bytes.len().min((self.head - run.position) as usize);
            dropped += len;
            run.bytes.advance(len);
            run.position = self.head;
            if run.bytes.is_empty() {
                self.shared.pop_front();
            }
        }
        dropped
    }

    fn grow(&mut self, wanted: usize, pool: &mut BufferPool) {
        let size = pool.largest_allowed(self.ring.len(), wanted);
        if size > self.ring.len() {
            self.ring.grow(size, self.ring_head, self.copied, pool);
        }
    }
}
