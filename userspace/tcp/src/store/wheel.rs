//! A hierarchical timer wheel with one timer per slab index. Setting and cancelling are O(1).

use crate::Instant;

/// A tick is 64 µs, fine enough for pacing.
const TICK_BITS: u32 = 6;
/// A timer moves to the next finer level when its slot begins, at the cost of a cache miss. Wide
/// levels make that rare: the second has slots of 4 ms and spans 16 s, so most retransmission timers
/// are cancelled where they were first put.
const LEVEL_BITS: u32 = 12;
/// The first level uses only this many of its bits.
const FIRST_LEVEL_BITS: u32 = 6;
const SLOTS: usize = 1 << LEVEL_BITS;
/// Enough for any instant.
const LEVELS: usize = 6;
const WORD: usize = u64::BITS as usize;
const NODES_PER_STEP: usize = 64;

const NONE: u32 = u32::MAX;
/// Marks a `previous` that names a slot, not a timer.
const HEAD: u32 = 1 << 31;

#[derive(Clone, Copy)]
struct Node {
    tick: u64,
    /// [`NONE`] while the timer is not set.
    previous: u32,
    next: u32,
}

pub(crate) struct Wheel {
    nodes: Vec<Node>,
    /// Meaningful only in occupied slots.
    heads: Box<[u32; LEVELS * SLOTS]>,
    /// A bit for each slot, and for each level a bit for each word of those.
    occupied: Box<[u64; LEVELS * SLOTS / WORD]>,
    occupied_words: [u64; LEVELS],
    /// The tick up to which slots have been opened.
    elapsed: u64,
    /// No timer expires before this.
    due: Instant,
    len: usize,
}

impl Wheel {
    pub fn new(capacity: usize, now: Instant) -> Self {
        Self {
            nodes: super::reserve(capacity.next_multiple_of(NODES_PER_STEP)),
            heads: vec![0; LEVELS * SLOTS]
                .try_into()
                .expect("that is its length"),
            occupied: Box::new([0; _]),
            occupied_words: [0; _],
            elapsed: now.as_micros() >> TICK_BITS,
            due: Instant::NEVER,
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn expiry(&self, id: u32) -> Option<Instant> {
        let node = self
            .nodes
            .get(id as usize)
            .filter(|node| node.previous != NONE)?;
        Some(Instant::from_micros(node.tick << TICK_BITS))
    }

    #[inline]
    pub fn prefetch(&self, id: u32) {
        if let Some(node) = self.nodes.get(id as usize) {
            shunt_memory::prefetch(node);
        }
    }

    pub fn set(&mut self, id: u32, at: Instant) {
        if self.nodes.len() <= id as usize {
            self.grow_to(id);
        }
        self.cancel(id);
        let tick =
            (at.as_micros().saturating_add((1 << TICK_BITS) - 1) >> TICK_BITS).max(self.elapsed);
        self.link(id, tick);
        self.due = self.due.min(Instant::from_micros(tick << TICK_BITS));
    }

    #[cold]
    fn grow_to(&mut self, id: u32) {
        let unset = Node {
            tick: 0,
            previous: NONE,
            next: NONE,
        };
        let len = (id as usize + 1).next_multiple_of(NODES_PER_STEP);
        self.nodes.resize(len, unset);
    }

    #[inline(always)]
    pub fn cancel(&mut self, id: u32) {
        let Some(node) = self
            .nodes
            .get_mut(id as usize)
            .filter(|node| node.previous != NONE)
        else {
            return;
        };
        let (previous, next) = (std::mem::replace(&mut node.previous, NONE), node.next);
        if next != NONE {
            self.nodes[next as usize].previous = previous;
        }
        if previous & HEAD == 0 {
            self.nodes[previous as usize].next = next;
        } else {
            let slot = (previous ^ HEAD) as usize;
            self.heads[slot] = next;
            let word = &mut self.occupied[slot / WORD];
            *word &= !(u64::from(next == NONE) << (slot % WORD));
            self.occupied_words[slot / SLOTS] &= !(u64::from(*word == 0) << (slot / WORD % WORD));
        }
        self.len -= 1;
        if self.len == 0 {
            self.due = Instant::NEVER;
        }
    }

    /// Takes one expired timer. Each timer taken or moved to a finer level uses up `budget`,
    /// so that a million timers in one slot do not hold up packets.
    pub fn pop(&mut self, now: Instant, budget: &mut u32) -> Option<u32> {
        while *budget > 0 {
            let (start, slot) = self.first_slot()?;
            self.due = Instant::from_micros(start << TICK_BITS);
            if self.due > now {
                break;
            }
            *budget -= 1;
            self.elapsed = self.elapsed.max(start);
            let (id, due) = (self.heads[slot], self.due);
            self.cancel(id);
            let tick = self.nodes[id as usize].tick;
            if tick <= now.as_micros() >> TICK_BITS {
                return Some(id);
            }
            self.link(id, tick);
            self.due = due;
        }
        None
    }

    /// The occupied slot that starts first, and the tick at which it does.
    fn first_slot(&self) -> Option<(u64, usize)> {
        let levels = (0..)
            .zip(self.occupied_words)
            .filter(|&(_, words)| words != 0);
        let starts = levels.map(|(level, words): (u32, u64)| {
            let word = level as usize * WORD + words.trailing_zeros() as usize;
            let slot = word * WORD + self.occupied[word].trailing_zeros() as usize;
            let shift = shift_of(level);
            let start = self.elapsed >> shift & !(SLOTS as u64 - 1) | (slot % SLOTS) as u64;
            (start << shift, slot)
        });
        // On a tie the coarser slot goes first: it must be empty before time moves into it.
        starts.min_by_key(|&(start, slot)| (start, std::cmp::Reverse(slot)))
    }

    #[inline(always)]
    fn link(&mut self, id: u32, tick: u64) {
        let highest_change = ((tick ^ self.elapsed) | 1).ilog2();
        let level = (highest_change + LEVEL_BITS - FIRST_LEVEL_BITS) / LEVEL_BITS;
        let slot = level as usize * SLOTS + (tick >> shift_of(level)) as usize % SLOTS;
        let (word, bit) = (&mut self.occupied[slot / WORD], 1 << (slot % WORD));
        let next = if *word & bit == 0 {
            NONE
        } else {
            self.heads[slot]
        };
        self.heads[slot] = id;
        *word |= bit;
        self.occupied_words[level as usize] |= 1 << (slot / WORD % WORD);
        if next != NONE {
            self.nodes[next as usize].previous = id;
        }
        self.nodes[id as usize] = Node {
            tick,
            previous: HEAD | slot as u32,
            next,
        };
        self.len += 1;
    }
}

/// The bits of a tick that are finer than a slot of this level.
fn shift_of(level: u32) -> u32 {
    (level * LEVEL_BITS).saturating_sub(LEVEL_BITS - FIRST_LEVEL_BITS)
}
