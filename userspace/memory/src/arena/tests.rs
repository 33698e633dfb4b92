use std::cell::Cell;

use super::*;

thread_local!(static ALIVE: Cell<usize> = const { Cell::new(0) });

/// Large, so that a few fill a block.
#[repr(align(64))]
struct Value([usize; 8000]);

const PER_BLOCK: usize = Block::<Value>::CAPACITY;

impl Default for Value {
    fn default() -> Self {
        ALIVE.set(ALIVE.get() + 1);
        Self([0; _])
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        ALIVE.set(ALIVE.get() - 1);
    }
}

fn take_numbered(arena: &mut Arena<Value>, count: usize) -> Vec<ArenaBox<Value>> {
    let numbered = |number| {
        let mut value = arena.take();
        value.0.fill(number);
        value
    };
    (0..count).map(numbered).collect()
}

#[test]
fn values_are_apart_and_outlive_their_arena() {
    let values = take_numbered(&mut Arena::default(), 3 * PER_BLOCK + 1);
    for (number, value) in values.iter().enumerate() {
        assert!(value.0.iter().all(|word| *word == number));
        assert!(value.0.as_ptr().addr().is_multiple_of(64));
    }
    drop(values);
    assert_eq!(ALIVE.get(), 0);
}

#[test]
fn spares_are_used_before_new_values_are_made() {
    let mut arena = Arena::default();
    for _ in 0..3 {
        let values = take_numbered(&mut arena, 2 * PER_BLOCK + 5);
        values.into_iter().for_each(|value| arena.give(value));
        assert_eq!(ALIVE.get(), 2 * PER_BLOCK + 5);
    }
}

#[test]
fn after_a_peak_only_blocks_in_use_and_a_few_spare_ones_stay() {
    let mut arena = Arena::default();
    for _ in 0..3 {
        let mut values = take_numbered(&mut arena, 12 * PER_BLOCK);
        values.sort_by_key(|value| value.0[0] % 7);
        let kept = values.swap_remove(0);
        values.into_iter().for_each(|value| arena.give(value));
        assert!(ALIVE.get() <= (SPARE_BLOCKS + 1) * PER_BLOCK);
        assert!(kept.0.iter().all(|word| *word == 0));
        arena.give(kept);
    }
    assert_eq!(arena.spares.len(), 12);
}
