//! The shared state of one stream. Positions count the stream's bytes, and wrap.

use std::sync::atomic::{AtomicU32, AtomicU64};

const SMALLEST_SHIFT: u32 = 8;

#[repr(C, align(64))]
pub struct Slot {
    /// A [`Cursor`]. Both sides change it, only by atomic read-modify-write once it is offered.
    pub cursor: AtomicU64,
    /// The worker's [`Progress`].
    pub progress: AtomicU64,
    /// The worker's [`Block`]. It may move the bytes at any time, so a reader compares this before
    /// and after its copy.
    pub block: AtomicU64,
    /// Bytes that wait in the engine for room in the block.
    pub waiting: AtomicU32,
    /// The position up to which the process may write. It never goes back.
    pub send_limit: AtomicU32,
    /// The process has asked for room, and the worker has not yet answered.
    pub wants_room: AtomicU32,
    /// How often the process had forked when it got the stream.
    pub forks_before: AtomicU32,
    /// The process wants a reset in place of a close, even if it is killed.
    pub zero_linger: AtomicU32,
    /// The worker will look at the cursor by itself, so a read of a [small](Block::is_small) block
    /// needs no command unless more bytes wait.
    pub is_polled: AtomicU32,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Claim {
    /// Free, or an offer that the worker has withdrawn.
    Nobody,
    Offered,
    Open,
    /// The worker carries the stream's bytes to a kernel socket instead.
    Relayed,
}

/// Who has a stream, and how far the process has read it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Cursor {
    /// Tells apart the streams that have had this slot. It has 30 bits.
    pub serial: u32,
    pub claim: Claim,
    pub consumed: u32,
}

impl Cursor {
    pub const SERIAL_MASK: u32 = (1 << 30) - 1;
    /// Set in a packed cursor, these make its claim [`Claim::Relayed`].
    pub const RELAYED_BITS: u64 = 3 << 32;

    pub fn at_start(serial: u32, claim: Claim) -> Self {
        Self {
            serial,
            claim,
            consumed: 0,
        }
    }

    #[inline]
    pub fn pack(self) -> u64 {
        u64::from(self.serial) << 34 | (self.claim as u64) << 32 | u64::from(self.consumed)
    }

    #[inline(always)]
    pub fn unpack(word: u64) -> Self {
        Self {
            serial: (word >> 34) as u32,
            claim: match word >> 32 & 3 {
                0 => Claim::Nobody,
                1 => Claim::Offered,
                2 => Claim::Open,
                _ => Claim::Relayed,
            },
            consumed: word as u32,
        }
    }
}

/// What has happened on a connection, in one word so that a reader sees it whole.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct Progress {
    /// The position after the last byte in the block.
    pub produced: u32,
    pub flags: u16,
    /// Why it [ended](Self::ENDED), as an error number, or zero for an orderly end.
    pub error: u16,
}

impl Progress {
    pub const CONNECTED: u16 = 1;
    /// The peer's FIN has arrived, even if bytes before it are unread.
    pub const PEER_CLOSED: u16 = 2;
    /// More bytes wait in the engine.
    pub const MORE: u16 = 4;
    pub const ENDED: u16 = 8;
    /// Our side has been shut down.
    pub const SHUT_DOWN: u16 = 16;

    #[inline]
    pub fn has(self, any_of: u16) -> bool {
        self.flags & any_of != 0
    }

    #[inline]
    pub fn pack(self) -> u64 {
        u64::from(self.error) << 48 | u64::from(self.flags) << 32 | u64::from(self.produced)
    }

    #[inline]
    pub fn unpack(word: u64) -> Self {
        Self {
            produced: word as u32,
            flags: (word >> 32) as u16,
            error: (word >> 48) as u16,
        }
    }
}

/// A circular buffer whose size is a power of two.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Block {
    /// In smallest blocks from the start of the arena.
    pub index: u32,
    /// Its size is that of the smallest block, doubled this often.
    pub order: u8,
}

impl Block {
    #[inline]
    pub fn new(index: u32, order: u8) -> Self {
        Self { index, order }
    }

    #[inline]
    pub fn size(self) -> usize {
        1 << (SMALLEST_SHIFT + u32::from(self.order))
    }

    /// Enough for most requests.
    #[inline]
    pub fn is_small(self) -> bool {
        self.size() <= 4096
    }

    #[inline]
    pub(super) fn offset(self) -> usize {
        (self.index as usize) << SMALLEST_SHIFT
    }

    /// `version` differs from one block of a stream to the next.
    #[inline]
    pub fn pack(self, version: u32) -> u64 {
        u64::from(version) << 36 | u64::from(self.order) << 32 | u64::from(self.index)
    }

    #[inline]
    pub fn unpack(word: u64) -> Self {
        Self::new(word as u32, (word >> 32) as u8 & 15)
    }
}
