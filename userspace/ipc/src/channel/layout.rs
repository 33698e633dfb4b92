//! Where each part of a channel is.

use std::io;
use std::mem::MaybeUninit;
use std::ops::Deref;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicU32;

use serde::{Deserialize, Serialize};

use super::memory::{Atomics, Memory};
use super::slot::{Block, Slot};

pub const SMALLEST_BLOCK: usize = 256;
/// Parts begin on a page, whatever the machine's page size.
const ALIGNMENT: usize = 64 << 10;
/// A record that begins near a ring's end runs on into this, so none is ever split.
pub(super) const OVERRUN: usize = 64 << 10;
pub(super) const COMMANDS: RingPlace = RingPlace {
    start: ALIGNMENT,
    size: 256 << 10,
};
pub(super) const EVENTS: RingPlace = RingPlace {
    start: COMMANDS.end(),
    size: 64 << 10,
};
const SLOTS: usize = EVENTS.end();

#[derive(Clone, Copy)]
pub(super) struct RingPlace {
    pub(super) start: usize,
    pub(super) size: usize,
}

impl RingPlace {
    const fn end(self) -> usize {
        self.start + self.size + OVERRUN
    }
}

/// A word with cache lines of its own.
#[repr(C, align(128))]
pub struct Padded(AtomicU32);

impl Deref for Padded {
    type Target = AtomicU32;

    #[inline]
    fn deref(&self) -> &AtomicU32 {
        &self.0
    }
}

#[repr(C)]
pub(super) struct Positions {
    pub(super) head: Padded,
    pub(super) tail: Padded,
}

/// A side sets its `asleep`, looks at its ring once more, and waits. The other side adds a record,
/// and rings the doorbell if it finds `asleep` set. Each has a fence between the two steps.
#[repr(C)]
pub struct Header {
    pub(super) commands: Positions,
    pub(super) events: Positions,
    pub worker_asleep: Padded,
    pub process_asleep: Padded,
    /// A side has found its ring full, and the other side wakes it after making room.
    pub commands_stalled: Padded,
    pub events_stalled: Padded,
    /// One more than the CPU on which the process last ran.
    pub process_cpu: Padded,
}

// SAFETY: it has only atomic integers.
unsafe impl Atomics for Header {}
// SAFETY: as above.
unsafe impl Atomics for Slot {}

/// A channel's sizes. Pages take memory only once they are used.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Geometry {
    pub slots: u32,
    /// The receive blocks that the streams share. Each slot also has one smallest block.
    pub arena_bytes: u32,
}

impl Geometry {
    fn blocks_start(self) -> usize {
        SLOTS + (self.slots as usize * size_of::<Slot>()).next_multiple_of(ALIGNMENT)
    }

    fn len(self) -> usize {
        self.blocks_start() + self.arena_bytes as usize + self.slots as usize * SMALLEST_BLOCK
    }

    /// The block that a stream gets when the arena is full.
    pub fn reserved_block(self, slot: u32) -> Block {
        Block::new(self.arena_bytes / SMALLEST_BLOCK as u32 + slot, 0)
    }
}

/// One side's mapping of a channel.
pub struct Region {
    pub(super) memory: Memory,
    pub geometry: Geometry,
    blocks_start: usize,
}

impl Region {
    /// Also returns the file that the other side maps.
    pub fn create(geometry: Geometry) -> io::Result<(Self, OwnedFd)> {
        let file = Memory::create_file(geometry.len())?;
        Ok((Self::map(&file, geometry)?, file))
    }

    pub fn map(file: &impl AsFd, geometry: Geometry) -> io::Result<Self> {
        Ok(Self {
            memory: Memory::map(file, geometry.len())?,
            geometry,
            blocks_start: geometry.blocks_start(),
        })
    }

    #[inline(always)]
    pub fn header(&self) -> &Header {
        self.memory.atomics(0)
    }

    /// # Panics
    /// The geometry has no such slot.
    #[inline]
    pub fn slot(&self, index: u32) -> &Slot {
        assert!(index < self.geometry.slots);
        self.memory
            .atomics(SLOTS + index as usize * size_of::<Slot>())
    }

    /// The place of a stream's byte in its block, and how many bytes follow before the block wraps.
    #[inline]
    fn locate(&self, block: Block, position: u32) -> (usize, usize) {
        let within = position as usize & (block.size() - 1);
        let start = self.blocks_start + block.offset();
        (start + within, block.size() - within)
    }

    /// `bytes` must not be longer than the block.
    #[inline(always)]
    pub fn write_block(&self, block: Block, position: u32, bytes: &[u8]) {
        let (at, room) = self.locate(block, position);
        let (first, rest) = bytes.split_at(bytes.len().min(room));
        self.memory.write(at, first);
        if !rest.is_empty() {
            self.memory.write(self.locate(block, 0).0, rest);
        }
    }

    /// `into` must not be longer than the block.
    #[inline]
    pub fn read_block_uninit(&self, block: Block, position: u32, into: &mut [MaybeUninit<u8>]) {
        let (at, room) = self.locate(block, position);
        let (first, rest) = into.split_at_mut(into.len().min(room));
        self.memory.read_uninit(at, first);
        if !rest.is_empty() {
            self.memory.read_uninit(self.locate(block, 0).0, rest);
        }
    }

    /// As [`read_block_uninit`](Self::read_block_uninit).
    pub fn read_block(&self, block: Block, position: u32, into: &mut [u8]) {
        let (at, room) = self.locate(block, position);
        let (first, rest) = into.split_at_mut(into.len().min(room));
        self.memory.read(at, first);
        self.memory.read(self.locate(block, 0).0, rest);
    }

    /// Gives the arena's memory back to the kernel. None of its blocks may be in use.
    pub fn discard_arena(&self) {
        (self.memory).discard(self.blocks_start, self.geometry.arena_bytes as usize);
    }
}
