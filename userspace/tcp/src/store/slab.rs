//! Entries addressed by a small index.

use std::ops::{Index, IndexMut};

/// A freed slot keeps its last value until it is used again.
pub(crate) struct Slab<T> {
    slots: Vec<T>,
    free: Vec<u32>,
    limit: usize,
}

impl<T> Slab<T> {
    /// Indices share a word with a two-bit kind in the flow table.
    const MAX_LIMIT: u32 = 1 << 26;

    /// Slots never move, so growing never pauses.
    pub fn new(limit: u32) -> Self {
        let limit = limit.min(Self::MAX_LIMIT) as usize;
        Self {
            slots: super::reserve(limit),
            free: Vec::new(),
            limit,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.limit
    }

    /// The caller checks [`Self::is_full`] first. `make` is given the slot's last value.
    #[inline(always)]
    pub fn insert(&mut self, make: impl FnOnce(u32, Option<&T>) -> T) -> u32 {
        if let Some(index) = self.free.pop() {
            self[index] = make(index, Some(&self[index]));
            return index;
        }
        let index = self.slots.len() as u32;
        self.slots.push(make(index, None));
        index
    }

    pub fn free(&mut self, index: u32) {
        self.free.push(index);
    }

    /// Every slot that was ever used, free ones too.
    #[inline]
    pub fn slots(&self) -> &[T] {
        &self.slots
    }

    pub fn slots_mut(&mut self) -> &mut [T] {
        &mut self.slots
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;
    #[inline]
    fn index(&self, index: u32) -> &T {
        &self.slots[index as usize]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut T {
        &mut self.slots[index as usize]
    }
}
