//! Each client's connections and rate, in a table of fixed size that all workers share.
//!
//! An entry is a keyed fingerprint of the client with its number of connections, in one word, and
//! the theoretical arrival time of the generic cell rate algorithm (ITU-T I.371) in another. An
//! entry with no connections is free, and the one whose time is earliest is reused first.
//!
//! Two workers that add the same client at once can choose different entries. The first entry is
//! then the one that counts, and the client has a connection too many until that one ends.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use shunt_wire::Address;

use super::limits::ClientLimits;
use crate::secrets::keyed_hash;
use crate::store::{folded_product, reserve};
use crate::{Discard, Instant};

const WAYS: usize = 8;
/// A rate outlasts its connections, so even a small server needs many entries.
const FEWEST_ENTRIES: usize = 1 << 16;
/// 64 MiB.
const MOST_ENTRIES: usize = 1 << 22;
const COUNT_BITS: u32 = 28;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
const HINTS: usize = 1 << 12;

/// One more than an entry's position.
#[derive(Clone, Copy)]
pub(crate) struct EntryId(NonZeroU32);

#[derive(Default)]
#[repr(align(128))]
struct Bucket {
    counts: [AtomicU64; WAYS],
    /// In nanoseconds.
    arrivals: [AtomicU64; WAYS],
}

/// Where a client's entry may be.
#[derive(Clone, Copy)]
struct Key {
    bucket: usize,
    /// With its low [`COUNT_BITS`] clear.
    fingerprint: u64,
}

pub struct ClientTable {
    limits: ClientLimits,
    masks: [u128; 2],
    max_connections: u64,
    /// The time that one connection uses up, and how far ahead of now a client may be.
    interval: u64,
    tolerance: u64,
    buckets: Vec<Bucket>,
    /// Clients that have lately reached a limit. This stays in the cache, so the SYNs of all other
    /// clients need not wait for their buckets.
    hints: Box<[AtomicU32; HINTS]>,
    keys: [u64; 3],
    /// A single worker needs no locked instructions.
    is_shared: bool,
}

impl ClientTable {
    /// For `workers` engines with room for `connections` each. `None` if nothing is limited.
    pub fn new(
        limits: &ClientLimits,
        workers: usize,
        connections: u32,
        secret: &[u8; 16],
    ) -> Option<Self> {
        if limits.max_connections.is_none() && limits.rate.is_none() {
            return None;
        }
        let (interval, burst) = limits.rate.map_or((0, 0), |rate| {
            let interval = rate.per.as_nanos() / u128::from(rate.connections.max(1));
            let interval = u64::try_from(interval).unwrap_or(u64::MAX);
            (interval, limits.burst.unwrap_or(rate.connections))
        });
        let entries = (2 * workers * connections as usize).clamp(FEWEST_ENTRIES, MOST_ENTRIES);
        let len = entries.next_power_of_two() / WAYS;
        let mut buckets = reserve(len);
        buckets.resize_with(len, Bucket::default);
        Some(Self {
            limits: limits.clone(),
            masks: limits.masks(),
            max_connections: (limits.max_connections.map_or(COUNT_MASK, u64::from)).min(COUNT_MASK),
            interval,
            tolerance: interval.saturating_mul(burst.saturating_sub(1).into()),
            buckets,
            hints: Box::new([const { AtomicU32::new(0) }; HINTS]),
            keys: [0, 1, 2].map(|index| keyed_hash(secret, &[index])),
            is_shared: workers > 1,
        })
    }

    #[inline(never)]
    pub(super) fn check(&self, peer: &Address, now: Instant) -> Result<(), Discard> {
        let key = self.key_of(peer);
        let (hint, value) = self.hint(key);
        if hint.load(Relaxed) != value || self.limits.is_exempt(peer) {
            return Ok(());
        }
        let bucket = &self.buckets[key.bucket];
        bucket.find(key).map_or(Ok(()), |(way, word)| {
            self.has_room(word, bucket.arrivals[way].load(Relaxed), nanos(now))
        })
    }

    /// Calls `untracked`, and lets the client in, if its bucket is full of clients with connections.
    #[inline(never)]
    pub(super) fn admit(
        &self,
        peer: &Address,
        now: Instant,
        untracked: impl FnOnce(),
    ) -> Result<Option<EntryId>, Discard> {
        if self.limits.is_exempt(peer) {
            return Ok(None);
        }
        let key = self.key_of(peer);
        let (bucket, now) = (&self.buckets[key.bucket], nanos(now));
        // Each repeat means that another worker has made progress.
        loop {
            let found = bucket.find(key);
            let Some((way, old)) = found.or_else(|| bucket.vacancy(now)) else {
                untracked();
                return Ok(None);
            };
            let old_arrival = bucket.arrivals[way].load(Relaxed);
            let (word, arrival) = match found {
                Some(_) => (old, old_arrival),
                None => (key.fingerprint, 0),
            };
            self.has_room(word, arrival, now)
                .inspect_err(|_| self.set_hint(key))?;
            if !self.replace(&bucket.counts[way], old, word + 1) {
                continue;
            }
            let id = EntryId(NonZeroU32::MIN.saturating_add((key.bucket * WAYS + way) as u32));
            let mut next_arrival = 0;
            if self.interval > 0 {
                next_arrival = arrival.max(now).saturating_add(self.interval);
                if !self.replace(&bucket.arrivals[way], old_arrival, next_arrival) {
                    self.release(id);
                    continue;
                }
            }
            if self.has_room(word + 1, next_arrival, now).is_err() {
                self.set_hint(key);
            }
            return Ok(Some(id));
        }
    }

    #[inline(always)]
    pub(crate) fn bucket_of(&self, peer: &Address) -> usize {
        self.key_of(peer).bucket
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, bucket: usize) {
        shunt_memory::prefetch(&self.buckets[bucket]);
    }

    #[inline]
    pub(super) fn prefetch_entry(&self, id: EntryId) {
        shunt_memory::prefetch(self.count_of(id));
    }

    #[inline]
    fn count_of(&self, id: EntryId) -> &AtomicU64 {
        let position = id.0.get() as usize - 1;
        &self.buckets[position / WAYS].counts[position % WAYS]
    }

    #[inline]
    pub(super) fn release(&self, id: EntryId) {
        let word = self.count_of(id);
        if self.is_shared {
            word.fetch_sub(1, Relaxed);
        } else {
            word.store(word.load(Relaxed) - 1, Relaxed);
        }
    }

    #[inline]
    fn has_room(&self, word: u64, arrival: u64, now: u64) -> Result<(), Discard> {
        if word & COUNT_MASK >= self.max_connections {
            Err(Discard::ClientConnections)
        } else if arrival.saturating_sub(now) > self.tolerance {
            Err(Discard::ClientRate)
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn key_of(&self, peer: &Address) -> Key {
        let client = peer.number() & self.masks[usize::from(peer.is_v4())];
        let [low, high, last] = self.keys;
        let mixed = folded_product(client as u64 ^ low, (client >> 64) as u64 ^ high);
        let hash = folded_product(mixed, last | 1);
        Key {
            bucket: hash as usize & (self.buckets.len() - 1),
            fingerprint: hash & !COUNT_MASK,
        }
    }

    #[inline]
    fn hint(&self, key: Key) -> (&AtomicU32, u32) {
        (
            &self.hints[key.bucket % HINTS],
            (key.fingerprint >> 32) as u32,
        )
    }

    fn set_hint(&self, key: Key) {
        let (hint, value) = self.hint(key);
        if hint.load(Relaxed) != value {
            hint.store(value, Relaxed);
        }
    }

    /// False if another worker has changed the word since it was `old`.
    #[inline]
    fn replace(&self, word: &AtomicU64, old: u64, new: u64) -> bool {
        if self.is_shared {
            return word.compare_exchange(old, new, Relaxed, Relaxed).is_ok();
        }
        word.store(new, Relaxed);
        true
    }
}

impl Bucket {
    #[inline]
    fn words(&self) -> impl Iterator<Item = (usize, u64)> {
        self.counts
            .iter()
            .map(|word| word.load(Relaxed))
            .enumerate()
    }

    #[inline]
    fn find(&self, key: Key) -> Option<(usize, u64)> {
        self.words()
            .find(|(_, word)| word & !COUNT_MASK == key.fingerprint)
    }

    /// An entry without connections: one that has nothing to remember, or else the one with least.
    #[inline]
    fn vacancy(&self, now: u64) -> Option<(usize, u64)> {
        let unused = || self.words().filter(|(_, word)| word & COUNT_MASK == 0);
        let arrival = |(way, _): &(usize, u64)| self.arrivals[*way].load(Relaxed);
        (unused().find(|entry| arrival(entry) <= now)).or_else(|| unused().min_by_key(arrival))
    }
}

#[inline]
fn nanos(time: Instant) -> u64 {
    time.as_micros().saturating_mul(1000)
}

#[cfg(test)]
mod tests;
