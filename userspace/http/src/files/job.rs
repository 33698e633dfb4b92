//! What the responder asks of the disk, and the answers.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

/// Files are read and cached in blocks of this size.
pub const BLOCK_BYTES: usize = 256 * 1024;

/// What `stat` says about a file. Any change to the file's contents changes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Version {
    pub device: u64,
    pub inode: u64,
    pub len: u64,
    /// The modification time, in nanoseconds since 1970.
    pub modified: u64,
    /// The status change time, in nanoseconds since 1970.
    pub changed: u64,
}

impl Version {
    /// The offsets of a block's bytes.
    pub fn block(&self, index: u64) -> Range<u64> {
        let start = |index: u64| index.saturating_mul(BLOCK_BYTES as u64).min(self.len);
        start(index)..start(index.saturating_add(1))
    }
}

/// Names a block in one responder's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlockId {
    pub(crate) file: u64,
    /// The block's place in its file.
    pub index: u64,
}

/// Work for a thread that may wait for the disk.
///
/// A path is relative to the folder. It has no NUL, and no empty, `.` or `..` component.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Job {
    /// Find out what is at `path`. If it is the `known` version of a file, do not read it.
    LookUp {
        path: Arc<[u8]>,
        known: Option<Version>,
    },
    /// Read a block of exactly this version of a file.
    Read {
        path: Arc<[u8]>,
        version: Version,
        block: BlockId,
    },
}

impl Job {
    pub fn path(&self) -> &[u8] {
        let (Self::LookUp { path, .. } | Self::Read { path, .. }) = self;
        path
    }
}

/// The result of a [`Job`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A look-up found a regular file.
    File {
        version: Version,
        /// False if the file changed so recently that it could change again with the same times.
        is_settled: bool,
        first_block: Bytes,
    },
    /// A look-up found the known version.
    Unchanged,
    Folder,
    /// Nothing is there that may be served.
    Missing,
    Forbidden,
    /// The whole block that was asked for.
    Block(Bytes),
    /// The disk failed, or the version that was to be read no longer exists.
    Failed,
}
