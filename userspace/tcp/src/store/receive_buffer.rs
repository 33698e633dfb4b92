//! Received bytes that the application has not consumed, and those beyond a gap.

use super::BufferPool;

/// Contiguous, so that the application sees all unread bytes as one slice.
#[derive(Default)]
pub(crate) struct ReceiveBuffer {
    storage: Box<[u8]>,
    start: usize,
    /// Bytes in order from `start`.
    unread: usize,
    /// From `start` to the last byte held, gaps included.
    extent: usize,
}

impl ReceiveBuffer {
    #[inline]
    pub fn unread_len(&self) -> usize {
        self.unread
    }

    pub fn capacity(&self) -> usize {
        self.storage.len()
    }

    /// Empty while the storage is lent.
    #[inline]
    pub fn unread(&self) -> &[u8] {
        self.storage
            .get(self.start..self.start + self.unread)
            .unwrap_or_default()
    }

    /// Whether bytes that end this far past the unread ones fit without a larger buffer.
    pub fn fits(&self, end: usize) -> bool {
        self.unread + end <= self.storage.len()
    }

    /// Stores `bytes` at `offset` past the unread ones. False if the budget forbids it.
    pub fn write(&mut self, offset: usize, bytes: &[u8], pool: &mut BufferPool) -> bool {
        let end = self.unread + offset + bytes.len();
        if self.start + end > self.storage.len() && !self.make_room(end, pool) {
            return false;
        }
        self.storage[self.start + end - bytes.len()..self.start + end].copy_from_slice(bytes);
        self.extent = self.extent.max(end);
        true
    }

    /// Counts `len` more written bytes as in order.
    pub fn commit(&mut self, len: usize) {
        self.unread += len;
    }

    pub fn consume(&mut self, len: usize) {
        self.unread -= len;
        self.extent -= len;
        self.start = if self.extent == 0 {
            0
        } else {
            self.start + len
        };
    }

    /// Takes the storage out, and says where the unread bytes are in it.
    pub fn lend(&mut self) -> (Box<[u8]>, std::ops::Range<usize>) {
        (
            std::mem::take(&mut self.storage),
            self.start..self.start + self.unread,
        )
    }

    pub fn take_back(&mut self, storage: Box<[u8]>) {
        self.storage = storage;
    }

    pub fn clear(&mut self, pool: &mut BufferPool) {
        pool.give(std::mem::take(self).storage);
    }

    /// Leaves a quarter spare, so that the cost of moving bytes down is spread over many.
    fn make_room(&mut self, needed: usize, pool: &mut BufferPool) -> bool {
        let size = pool.largest_allowed(self.storage.len(), needed + needed / 3);
        if size < needed {
            return false;
        }
        let held = self.start..self.start + self.extent;
        if size == self.storage.len() {
            self.storage.copy_within(held, 0);
        } else {
            let old = std::mem::replace(&mut self.storage, pool.take(size));
            self.storage[..self.extent].copy_from_slice(&old[held]);
            pool.give(old);
        }
        self.start = 0;
        true
    }
}
