//! The cached bytes of files, within a limit.
//!
//! A send queue can share a block instead of copying it, and a slow client then keeps that block
//! in memory. So a shared block counts against the limit until it is really freed, and only half of
//! the limit may be shared. Beyond that, replies are copied.

use std::hash::RandomState;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;

use super::job::BlockId;

/// About what a block costs besides its bytes.
const OVERHEAD: usize = 160;
/// Up to this length, a copy costs less than a reference.
const LONGEST_COPY: usize = 2048;

struct Block {
    /// Empty if the block could not be read.
    bytes: Bytes,
    is_shared: bool,
}

impl Block {
    fn cost(&self) -> usize {
        self.bytes.len() + OVERHEAD
    }
}

pub(crate) enum Piece<'a> {
    Copied(&'a [u8]),
    Shared(Bytes),
    Unreadable,
}

pub(super) struct Blocks {
    cached: LruCache<BlockId, Block, RandomState>,
    /// Evicted, but still in a send queue.
    retired: Vec<Block>,
    limit: usize,
    pub used: usize,
    shared: usize,
}

impl Blocks {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            cached: LruCache::unbounded_with_hasher(RandomState::new()),
            retired: Vec::new(),
            limit,
            used: 0,
            shared: 0,
        }
    }

    /// Whether the block is cached. It then counts as recently used.
    pub(super) fn touch(&mut self, id: BlockId) -> bool {
        self.cached.get(&id).is_some()
    }

    /// The bytes at `range` within a block, or `None` if the block is not cached.
    pub(super) fn piece(&mut self, id: BlockId, range: Range<usize>) -> Option<Piece<'_>> {
        let block = self.cached.get_mut(&id)?;
        if range.end > block.bytes.len() {
            return Some(Piece::Unreadable);
        }
        let can_share = block.is_shared || self.shared + block.cost() <= self.limit / 2;
        if range.len() <= LONGEST_COPY || !can_share {
            return Some(Piece::Copied(&block.bytes[range]));
        }
        if !std::mem::replace(&mut block.is_shared, true) {
            self.shared += block.cost();
        }
        Some(Piece::Shared(block.bytes.slice(range)))
    }

    pub(super) fn insert(&mut self, id: BlockId, bytes: Bytes) {
        let is_shared = false;
        let block = Block { bytes, is_shared };
        self.used += block.cost();
        if let Some(replaced) = self.cached.put(id, block) {
            self.evict(replaced);
        }
        while self.used > self.limit
            && let Some((_, oldest)) = self.cached.pop_lru()
        {
            self.evict(oldest);
        }
    }

    /// Frees the evicted blocks that have now been sent.
    pub(super) fn free_retired(&mut self) {
        for block in std::mem::take(&mut self.retired) {
            self.evict(block);
        }
    }

    fn evict(&mut self, block: Block) {
        if block.is_shared && !block.bytes.is_unique() {
            return self.retired.push(block);
        }
        self.used -= block.cost();
        self.shared -= if block.is_shared { block.cost() } else { 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_in_send_queues_count_against_the_limit() {
        const BLOCK: usize = 10_000;
        let mut blocks = Blocks::new(10 * (BLOCK + OVERHEAD));
        let mut send_queues = Vec::new();
        let read_and_send = |blocks: &mut Blocks, index| {
            let id = BlockId { file: 0, index };
            blocks.insert(id, vec![1; BLOCK].into());
            match blocks.piece(id, 0..BLOCK) {
                Some(Piece::Shared(bytes)) => Some(bytes),
                Some(Piece::Copied(_)) => None,
                _ => panic!("block {index} cannot be sent"),
            }
        };
        send_queues.extend((0..100).filter_map(|index| read_and_send(&mut blocks, index)));
        assert_eq!((send_queues.len(), blocks.cached.len()), (5, 5));

        drop(send_queues);
        blocks.free_retired();
        assert!((100..105).all(|index| read_and_send(&mut blocks, index).is_some()));
        assert_eq!(blocks.cached.len(), 10);
    }
}
