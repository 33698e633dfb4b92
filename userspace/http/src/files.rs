//! Serving a folder, without doing any I/O.
//!
//! The responder answers from a cache. When the cache cannot answer, the responder gives its
//! transport a [`Job`] and the connection waits. Another thread runs the job on the disk, and its
//! [`Outcome`] goes into the cache.

pub(crate) mod blocks;
pub(crate) mod cache;
pub(crate) mod conditions;
pub(crate) mod file;
mod job;
pub(crate) mod target;

use self::cache::Cache;
pub use self::job::{BLOCK_BYTES, BlockId, Job, Outcome, Version};

/// The smallest cache. It holds the blocks that several disk threads deliver at once.
pub const MIN_CACHE_BYTES: usize = 32 * BLOCK_BYTES;

/// What one responder keeps in order to serve files.
pub(crate) struct Files {
    pub cache: Cache,
    /// The path of the current request. Reused, so that a request allocates nothing.
    pub path: Vec<u8>,
    /// Header fields that depend on the request. Also reused.
    pub fields: String,
}

impl Files {
    pub(crate) fn new(cache_bytes: usize) -> Self {
        Self {
            cache: Cache::new(cache_bytes.max(MIN_CACHE_BYTES)),
            path: Vec::new(),
            fields: String::new(),
        }
    }
}
