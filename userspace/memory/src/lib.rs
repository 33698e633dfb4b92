//! Internal to Shunt: cache hints, and an arena on huge pages. The `unsafe` that these need is kept
//! here, so that the engine has none.

mod arena;
mod block;
mod hints;

pub use arena::Arena;
pub use block::ArenaBox;
pub use hints::{
    prefer_huge_pages, prefetch, prefetch_for_write, prefetch_lines, prefetch_part, prefetch_start,
};
