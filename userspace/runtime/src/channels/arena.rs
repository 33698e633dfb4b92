//! Which of a channel's receive blocks are free.

use shunt_ipc::channel::{Block, SMALLEST_BLOCK};

/// That of a block of 4 MiB.
pub(super) const HIGHEST_ORDER: u8 = 14;

/// Blocks are split but never joined. That is safe, because a stream can use a block of any size.
pub(super) struct Arena {
    /// By order. The most recently used comes first, as it is likeliest to be in a cache.
    free: [Vec<u32>; HIGHEST_ORDER as usize + 1],
    /// In smallest blocks: how much has ever been handed out, how much is in use, and the size.
    touched: u32,
    in_use: u32,
    size: u32,
}

impl Arena {
    pub(super) fn new(bytes: u32) -> Self {
        Self {
            free: Default::default(),
            touched: 0,
            in_use: 0,
            size: bytes / SMALLEST_BLOCK as u32,
        }
    }

    /// The largest block that there is of an order in `least..=wanted`.
    #[inline]
    pub(super) fn take(&mut self, least: u8, wanted: u8) -> Option<Block> {
        let block = (least..=wanted).rev().find_map(|it| self.take_exact(it))?;
        self.in_use += 1 << block.order;
        Some(block)
    }

    #[inline]
    fn take_exact(&mut self, order: u8) -> Option<Block> {
        if let Some(index) = self.free[usize::from(order)].pop() {
            return Some(Block::new(index, order));
        }
        if self.size - self.touched >= 1 << order {
            self.touched += 1 << order;
            return Some(Block::new(self.touched - (1 << order), order));
        }
        let (larger, index) = (order + 1..=HIGHEST_ORDER)
            .find_map(|it| Some((it, self.free[usize::from(it)].pop()?)))?;
        (order..larger).for_each(|half| self.free[usize::from(half)].push(index + (1 << half)));
        Some(Block::new(index, order))
    }

    /// Takes a slot's reserved block too, and ignores it.
    #[inline]
    pub(super) fn give_back(&mut self, block: Block) {
        if block.index < self.size {
            self.free[usize::from(block.order)].push(block.index);
            self.in_use -= 1 << block.order;
        }
    }

    pub(super) fn bytes_in_use(&self) -> usize {
        self.in_use as usize * SMALLEST_BLOCK
    }

    /// Starts afresh if no block is in use and more than `bytes` have been, and says whether it did.
    pub(super) fn reset_if_larger(&mut self, bytes: usize) -> bool {
        let resets = self.in_use == 0 && self.touched as usize * SMALLEST_BLOCK > bytes;
        if resets {
            (self.free, self.touched) = Default::default();
        }
        resets
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_never_overlap_and_a_full_arena_gives_smaller_ones() {
        let (mut arena, mut held, mut state) = (Arena::new(64 << 10), Vec::<Block>::new(), 1u32);
        let mut smaller = 0;
        for _ in 0..20_000 {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            let (choice, wanted) = ((state >> 8) as usize, (state >> 28) as u8 % 7);
            if choice % 5 < 2 && !held.is_empty() {
                arena.give_back(held.swap_remove(choice % held.len()));
            } else if let Some(new) = arena.take(0, wanted) {
                let end = |block: &Block| block.index + (1 << block.order);
                assert!(end(&new) <= 256 && new.order <= wanted);
                assert!((held.iter()).all(|old| end(old) <= new.index || end(&new) <= old.index));
                smaller += usize::from(new.order < wanted);
                held.push(new);
            }
        }
        assert!(smaller > 0 && !arena.reset_if_larger(0));
        held.drain(..).for_each(|block| arena.give_back(block));
        assert!(arena.reset_if_larger(0));
        assert_eq!(arena.take(0, 8), Some(Block::new(0, 8)));
    }
}
