//! Finds a flow's entry: open addressing over eight-byte slots, with a keyed hash.

use shunt_wire::FlowKey;

use crate::secrets::keyed_hash;

const INITIAL_SLOTS: usize = 256;
const CACHED_SLOTS: usize = 16 << 10;

/// Which slab holds a flow, and where.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Entry {
    Connection(u32),
    HalfOpen(u32),
    TimeWait(u32),
}

#[derive(Clone, Copy, PartialEq, Eq, Default)]
struct Slot {
    hash: u32,
    /// An index above a two-bit kind; zero when empty.
    packed: u32,
}

impl Slot {
    fn new(hash: u32, entry: Entry) -> Self {
        let packed = match entry {
            Entry::Connection(index) => index << 2 | 1,
            Entry::HalfOpen(index) => index << 2 | 2,
            Entry::TimeWait(index) => index << 2 | 3,
        };
        Self { hash, packed }
    }

    /// Of a slot that is not empty.
    #[inline]
    fn entry(self) -> Entry {
        let index = self.packed >> 2;
        match self.packed & 3 {
            1 => Entry::Connection(index),
            2 => Entry::HalfOpen(index),
            _ => Entry::TimeWait(index),
        }
    }
}

/// The keys stay in the entries, which a hit is about to load anyway.
pub(crate) struct FlowTable {
    slots: Vec<Slot>,
    len: usize,
    keys: [u64; 6],
}

#[inline]
pub(crate) fn folded_product(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

impl FlowTable {
    pub fn new(secret: &[u8; 16]) -> Self {
        let keys = std::array::from_fn(|index| keyed_hash(secret, &[index as u8]));
        Self {
            slots: vec![Slot::default(); INITIAL_SLOTS],
            len: 0,
            keys,
        }
    }

    /// Every word is masked with a secret before it is multiplied, so a remote host cannot
    /// choose flows that collide.
    #[inline(always)]
    pub fn hash(&self, flow: &FlowKey) -> u32 {
        let mix = |address: [u8; 16], key: usize| {
            let bits = u128::from_le_bytes(address);
            folded_product(
                bits as u64 ^ self.keys[key],
                (bits >> 64) as u64 ^ self.keys[key + 1],
            )
        };
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        let addresses = if flow.is_v4() {
            pair(
                u32::from_le_bytes(flow.remote.v4_octets()),
                u32::from_le_bytes(flow.local.v4_octets()),
            )
        } else {
            mix(flow.local.0, 0).wrapping_add(mix(flow.remote.0, 2))
        };
        let ports = u64::from(flow.local_port) | u64::from(flow.remote_port) << 16;
        let mixed = folded_product(addresses ^ self.keys[4], ports ^ self.keys[5]);
        (mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }

    #[inline]
    fn wrap(&self, position: usize) -> usize {
        position & self.slots.len().wrapping_sub(1)
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        shunt_memory::prefetch(&self.slots[self.wrap(hash as usize)]);
    }

    /// The first entry with this hash for which `is_match` holds.
    #[inline(always)]
    pub fn find(&self, hash: u32, mut is_match: impl FnMut(Entry) -> bool) -> Option<Entry> {
        let mut position = hash as usize;
        loop {
            let slot = self.slots[self.wrap(position)];
            if slot.packed == 0 {
                return None;
            }
            if slot.hash == hash && is_match(slot.entry()) {
                return Some(slot.entry());
            }
            position += 1;
        }
    }

    /// The first entry with this hash, if it is a connection. The caller compares the flows, and
    /// falls back on [`Self::find`].
    #[inline(always)]
    pub fn likely_connection(&self, hash: u32) -> Option<u32> {
        match self.find(hash, |_| true)? {
            Entry::Connection(index) => Some(index),
            _ => None,
        }
    }

    /// Whether a look-up is likely to miss the cache.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.slots.len() > CACHED_SLOTS
    }

    #[inline]
    pub fn insert(&mut self, hash: u32, entry: Entry) {
        self.len += 1;
        if self.len * 8 > self.slots.len() * 5 {
            self.grow();
        }
        self.place(Slot::new(hash, entry));
    }

    #[cold]
    fn grow(&mut self) {
        let mut larger = super::reserve(self.slots.len() * 2);
        larger.resize(self.slots.len() * 2, Slot::default());
        let old = std::mem::replace(&mut self.slots, larger);
        old.into_iter()
            .filter(|slot| slot.packed != 0)
            .for_each(|slot| self.place(slot));
    }

    #[inline]
    pub fn replace(&mut self, hash: u32, old: Entry, new: Entry) {
        let position = self.position(hash, Slot::new(hash, old));
        self.slots[position] = Slot::new(hash, new);
    }

    /// Moves later entries back into the hole, so that there are no tombstones.
    pub fn remove(&mut self, hash: u32, entry: Entry) {
        let mut hole = self.position(hash, Slot::new(hash, entry));
        let mut next = self.wrap(hole + 1);
        while self.slots[next].packed != 0 {
            let from_home = self.wrap(next.wrapping_sub(self.slots[next].hash as usize));
            if from_home >= self.wrap(next.wrapping_sub(hole)) {
                self.slots[hole] = self.slots[next];
                hole = next;
            }
            next = self.wrap(next + 1);
        }
        self.slots[hole] = Slot::default();
        self.len -= 1;
    }

    /// The newest entry takes the first slot, since it is the likeliest to be looked up. The entry
    /// that was there moves to the end of the run, where a look-up still reaches it.
    #[inline]
    fn place(&mut self, slot: Slot) {
        let (first, free) = (
            self.wrap(slot.hash as usize),
            self.position(slot.hash, Slot::default()),
        );
        self.slots[free] = self.slots[first];
        self.slots[first] = slot;
    }

    #[inline]
    fn position(&self, hash: u32, wanted: Slot) -> usize {
        (0..self.slots.len())
            .map(|step| self.wrap(hash as usize + step))
            .find(|&position| self.slots[position] == wanted)
            .expect("the table has empty slots, and every entry that was inserted")
    }
}
