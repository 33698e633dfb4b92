//! A hierarchical timer wheel with one timer per slab index. Setting and cancelling are O(1).

use crate::Instant;

/// A tick is 64 µs, fine enough for pacing.
const TICK_BITS: u32 = 6;
const LEVEL_BITS: u32 = 6;
const SLOTS: usize = 1 << LEVEL_BITS;
/// Enough for any instant.
const LEVELS: usize = 10;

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
    heads: Box<[u32; LEVELS * SLOTS]>,
    occupied: [u64; LEVELS],
    /// The tick up to which slots have been opened.
    elapsed: u64,
    /// No timer expires before this.
    due: Instant,
    len: usize,
}

impl Wheel {
    pub fn new(capacity: usize, now: Instant) -> Self {
        Self {
            nodes: super::reserve(capacity),
            heads: Box::new([NONE; _]),
            occupied: [0; _],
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

    #[inline]
    pub fn prefetch(&self, id: u32) {
        if let Some(node) = self.nodes.get(id as usize) {
            shunt_wire::prefetch(node);
        }
    }

    pub fn set(&mut self, id: u32, at: Instant) {
        if self.nodes.len() <= id as usize {
            self.nodes.resize(
                id as usize + 1,
                Node {
                    tick: 0,
                    previous: NONE,
                    next: NONE,
                },
            );
        }
        self.cancel(id);
        let tick = at
            .as_micros()
            .div_ceil(1 << TICK_BITS)
            .clamp(self.elapsed, u64::MAX >> TICK_BITS);
        self.link(id, tick);
        self.due = self.due.min(Instant::from_micros(tick << TICK_BITS));
    }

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
            self.occupied[slot / SLOTS] &= !(u64::from(next == NONE) << (slot % SLOTS));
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
        let levels = (0..).zip(self.occupied).filter(|&(_, bits)| bits != 0);
        let starts = levels.map(|(level, bits): (u32, u64)| {
            let (shift, slot) = (level * LEVEL_BITS, bits.trailing_zeros());
            let start = (self.elapsed >> shift & !(SLOTS as u64 - 1) | u64::from(slot)) << shift;
            (start, level as usize * SLOTS + slot as usize)
        });
        // On a tie the coarser slot goes first: it must be empty before time moves into it.
        starts.min_by_key(|&(start, slot)| (start, std::cmp::Reverse(slot)))
    }

    fn link(&mut self, id: u32, tick: u64) {
        let level = ((tick ^ self.elapsed) | 1).ilog2() / LEVEL_BITS;
        let position = (tick >> (level * LEVEL_BITS)) as usize % SLOTS;
        let slot = level as usize * SLOTS + position;
        let next = std::mem::replace(&mut self.heads[slot], id);
        if next != NONE {
            self.nodes[next as usize].previous = id;
        }
        self.nodes[id as usize] = Node {
            tick,
            previous: HEAD | slot as u32,
            next,
        };
        self.occupied[level as usize] |= 1 << position;
        self.len += 1;
    }
}
