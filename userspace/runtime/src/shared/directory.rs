//! Which worker owns which flow.
//!
//! An entry is a keyed 24-bit fingerprint of the flow and its worker, in one of two cache lines.
//! Two flows can share a fingerprint. The newer one's first segment then goes to the older one's
//! worker, which takes the flow on, so a collision costs a hand-off and never a wrong answer.
//!
//! If the NIC shows its RSS hash, each worker's queues have their own part of the directory. A
//! worker then reads and writes only its own cache lines. Every worker can still reach every part,
//! so a hash that has changed costs only that locality.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use shunt_host::Rss;
use shunt_wire::FlowKey;
use siphasher::sip::SipHasher13;

const BUCKET_SLOTS: usize = 16;
const SLOTS_PER_PAGE: usize = 4096 / size_of::<AtomicU32>();
const VACANT: u32 = 0;

pub(crate) struct FlowDirectory {
    /// All resident from the start. Flows scatter, so a few thousand SYNs would touch every page.
    slots: Box<[AtomicU32]>,
    /// Where the first whole cache line starts.
    first_slot: usize,
    /// Within one part.
    bucket_mask: usize,
    /// With the number of workers, which is the number of parts.
    rss: Option<(Rss, usize)>,
    key: [u8; 16],
}

/// Where a flow's entry may be.
struct Position<'a> {
    buckets: [&'a [AtomicU32]; 2],
    fingerprint: u32,
}

impl Position<'_> {
    fn entry(&self, worker: u8) -> u32 {
        self.fingerprint << 8 | u32::from(worker)
    }

    fn rival(&self, worker: u8) -> Option<u8> {
        let slots = self.buckets.into_iter().flatten();
        slots
            .map(|slot| slot.load(SeqCst))
            .find(|entry| entry >> 8 == self.fingerprint && *entry as u8 != worker)
            .map(|entry| entry as u8)
    }

    fn replace(&self, old: u32, new: u32) -> Option<&AtomicU32> {
        self.buckets.into_iter().flatten().find(|slot| {
            slot.load(SeqCst) == old && slot.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
        })
    }
}

impl FlowDirectory {
    /// Room for `flows` of each worker at half load, where two choices all but never overflow a
    /// bucket.
    pub(crate) fn new(workers: usize, flows: usize, rss: Option<Rss>, key: [u8; 16]) -> Self {
        let parts = if rss.is_some() { workers } else { 1 };
        let buckets = (2 * flows * workers / parts)
            .div_ceil(BUCKET_SLOTS)
            .next_power_of_two();
        let zeroed = Box::<[AtomicU32]>::new_zeroed_slice((parts * buckets + 1) * BUCKET_SLOTS);
        // SAFETY: zero is a valid `AtomicU32`.
        let slots = unsafe { zeroed.assume_init() };
        for slot in slots.iter().step_by(SLOTS_PER_PAGE) {
            // The compiler may drop a store of the zero that it knows to be there.
            slot.store(std::hint::black_box(VACANT), SeqCst);
        }
        Self {
            first_slot: slots.as_ptr().align_offset(64) % BUCKET_SLOTS,
            slots,
            bucket_mask: buckets - 1,
            rss: rss.map(|rss| (rss, workers)),
            key,
        }
    }

    fn place(&self, flow: &FlowKey) -> Position<'_> {
        let hash = flow.hash_with(|bytes| SipHasher13::new_with_key(&self.key).hash(bytes));
        let part = self.rss.as_ref().map_or(0, |(rss, workers)| {
            rss.queue_of(flow.remote_addr(), flow.local_addr()) as usize % workers
        });
        let fingerprint = ((hash >> 40) as u32).max(1);
        // Equal fingerprints that share one bucket share both, so their entries are interchangeable
        // and releasing one flow cannot strand the other.
        let first = hash as usize;
        let second = first ^ fingerprint.wrapping_mul(0x9e37_79b1) as usize;
        let bucket = |index: usize| {
            let bucket = part * (self.bucket_mask + 1) + (index & self.bucket_mask);
            let start = self.first_slot + bucket * BUCKET_SLOTS;
            &self.slots[start..start + BUCKET_SLOTS]
        };
        Position {
            buckets: [bucket(first), bucket(second)],
            fingerprint,
        }
    }

    /// The flow's owner, unless that is `worker` itself.
    pub(crate) fn other_owner(&self, flow: &FlowKey, worker: u8) -> Option<u8> {
        self.place(flow).rival(worker)
    }

    /// Of two workers that claim a flow at once, at least one sees the other's entry and backs off.
    pub(crate) fn claim(&self, flow: &FlowKey, worker: u8) -> bool {
        let mut place = self.place(flow);
        let [first, second] = place.buckets.map(|bucket| {
            let vacant = |slot: &&AtomicU32| slot.load(SeqCst) == VACANT;
            bucket.iter().filter(vacant).count()
        });
        if second > first {
            place.buckets.reverse();
        }
        let Some(slot) = place.replace(VACANT, place.entry(worker)) else {
            return false;
        };
        let contested = place.rival(worker).is_some();
        if contested {
            slot.store(VACANT, SeqCst);
        }
        !contested
    }

    pub(crate) fn release(&self, flow: &FlowKey, worker: u8) {
        let place = self.place(flow);
        place.replace(place.entry(worker), VACANT);
    }
}

#[cfg(test)]
mod tests;
