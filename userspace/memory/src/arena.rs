//! Values that are lent and given back, packed on huge pages to spare their users a TLB miss.

use crate::block::{ArenaBox, Block};

/// While more than this many blocks' worth is spare, a block that is wholly spare is freed.
const SPARE_BLOCKS: usize = 4;

pub struct Arena<T> {
    /// By the id of their block.
    spares: Vec<Vec<ArenaBox<T>>>,
    spare_count: usize,
    /// The blocks that have spares.
    with_spares: Vec<usize>,
    /// The ids of blocks that were freed.
    vacant: Vec<usize>,
    newest: Option<Block<T>>,
}

impl<T> Default for Arena<T> {
    fn default() -> Self {
        Self {
            spares: Vec::new(),
            spare_count: 0,
            with_spares: Vec::new(),
            vacant: Vec::new(),
            newest: None,
        }
    }
}

impl<T: Default> Arena<T> {
    /// A value as it was given back, or else a default one.
    #[inline]
    pub fn take(&mut self) -> ArenaBox<T> {
        let spares = self
            .with_spares
            .last()
            .map(|block_id| &mut self.spares[*block_id]);
        let Some((Some(spare), left)) = spares.map(|spares| (spares.pop(), spares.len())) else {
            return self.make();
        };
        if left == 0 {
            self.with_spares.pop();
        }
        self.spare_count -= 1;
        spare
    }

    /// Takes back a value that came from this arena.
    #[inline]
    pub fn give(&mut self, spare: ArenaBox<T>) {
        let block_id = spare.block_id();
        let spares = &mut self.spares[block_id];
        if spares.is_empty() {
            self.with_spares.push(block_id);
        }
        spares.push(spare);
        self.spare_count += 1;
        if spares.len() == Block::<T>::CAPACITY && self.spare_count > SPARE_BLOCKS * spares.len() {
            self.free(block_id);
        }
    }

    #[cold]
    fn make(&mut self) -> ArenaBox<T> {
        loop {
            if let Some(value) = self
                .newest
                .as_mut()
                .and_then(|block| block.allocate(T::default))
            {
                return value;
            }
            let block_id = self.vacant.pop().unwrap_or_else(|| {
                self.spares.push(Vec::new());
                self.spares.len() - 1
            });
            // The first block is on small pages, so that an arena that is little used stays small.
            self.newest = Some(Block::new(block_id, self.newest.is_some()));
        }
    }

    #[cold]
    fn free(&mut self, block_id: usize) {
        self.spare_count -= std::mem::take(&mut self.spares[block_id]).len();
        self.with_spares.retain(|other| *other != block_id);
        self.vacant.push(block_id);
    }
}

#[cfg(test)]
mod tests;
