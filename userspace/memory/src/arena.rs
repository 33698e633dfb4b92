//! Values that are lent and given back, packed on huge pages to spare their users a TLB miss.

use crate::block::{Block, Packed};

/// While more than this many blocks' worth is spare, a block that is wholly spare is freed.
const SPARE_BLOCKS: usize = 4;

pub struct Arena<T> {
    /// By the label of their block.
    spares: Vec<Vec<Packed<T>>>,
    spare_count: usize,
    /// The labels that have spares.
    stocked: Vec<usize>,
    /// The labels of blocks that were freed.
    vacant: Vec<usize>,
    newest: Option<Block<T>>,
}

impl<T> Default for Arena<T> {
    fn default() -> Self {
        Self {
            spares: Vec::new(),
            spare_count: 0,
            stocked: Vec::new(),
            vacant: Vec::new(),
            newest: None,
        }
    }
}

impl<T: Default> Arena<T> {
    /// A value as it was given back, or else a default one.
    #[inline]
    pub fn take(&mut self) -> Packed<T> {
        let stock = self.stocked.last().map(|label| &mut self.spares[*label]);
        let Some((Some(spare), left)) = stock.map(|stock| (stock.pop(), stock.len())) else {
            return self.make();
        };
        if left == 0 {
            self.stocked.pop();
        }
        self.spare_count -= 1;
        spare
    }

    /// Takes back a value that came from this arena.
    #[inline]
    pub fn give(&mut self, spare: Packed<T>) {
        let label = spare.label();
        let stock = &mut self.spares[label];
        if stock.is_empty() {
            self.stocked.push(label);
        }
        stock.push(spare);
        self.spare_count += 1;
        if stock.len() == Block::<T>::CAPACITY && self.spare_count > SPARE_BLOCKS * stock.len() {
            self.free(label);
        }
    }

    #[cold]
    fn make(&mut self) -> Packed<T> {
        loop {
            if let Some(value) = self
                .newest
                .as_mut()
                .and_then(|block| block.pack(T::default))
            {
                return value;
            }
            let label = self.vacant.pop().unwrap_or_else(|| {
                self.spares.push(Vec::new());
                self.spares.len() - 1
            });
            // The first block is on small pages, so that an arena that is little used stays small.
            self.newest = Some(Block::new(label, self.newest.is_some()));
        }
    }

    #[cold]
    fn free(&mut self, label: usize) {
        self.spare_count -= std::mem::take(&mut self.spares[label]).len();
        self.stocked.retain(|other| *other != label);
        self.vacant.push(label);
    }
}

#[cfg(test)]
mod tests;
