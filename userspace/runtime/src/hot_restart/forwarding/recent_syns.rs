//! The SYNs that this process has answered while old processes drain.
//!
//! A cookie does not say which process sent it, and an old process may have redeemed it already.
//! While one of them is stalled and cannot be asked, only the cookies for these SYNs are safe.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use shunt_wire::{Checksums, Flags, Packet, parse};

/// A later SYN overwrites an earlier one.
const SLOTS: usize = 1 << 16;

pub(crate) struct RecentSyns {
    fingerprints: Box<[AtomicU32]>,
    hasher: RandomState,
}

impl RecentSyns {
    pub(crate) fn new() -> Self {
        Self {
            fingerprints: (0..SLOTS).map(|_| AtomicU32::new(0)).collect(),
            hasher: RandomState::new(),
        }
    }

    /// The same for a SYN and for the segment that completes its handshake.
    fn locate(&self, frame: &[u8]) -> Option<(&AtomicU32, u32)> {
        let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AlreadyVerified) else {
            return None;
        };
        let first_byte = segment.header.seq + u32::from(segment.has(Flags::SYN));
        let hash = self
            .hasher
            .hash_one((segment.flow.to_bytes(), first_byte.0));
        Some((
            &self.fingerprints[hash as usize % SLOTS],
            (hash >> 32) as u32 | 1,
        ))
    }

    pub(super) fn remember(&self, syn: &[u8]) {
        if let Some((slot, fingerprint)) = self.locate(syn) {
            slot.store(fingerprint, Relaxed);
        }
    }

    pub(super) fn is_completed_by(&self, frame: &[u8]) -> bool {
        self.locate(frame)
            .is_some_and(|(slot, fingerprint)| slot.load(Relaxed) == fingerprint)
    }
}
