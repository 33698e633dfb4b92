//! Taking buffers back when the budget runs out.
//!
//! While more than half of the budget is in use, the engine scans its connections, a few in each
//! poll. The first pass notes which have stalled and which client holds most. If memory is short, a
//! second pass chooses the victims. The packet path records nothing for any of this.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use shunt_wire::{Address, FlowKey};

use super::Engine;
use crate::time::{MILLISECOND, Micros};
use crate::{ConnId, Instant};

/// Work in one poll, so that packets are not kept waiting.
const SLOTS_PER_STEP: usize = 512;
const VICTIMS_PER_STEP: usize = 32;
/// Between two scans, or a microsecond for each slot if that is longer.
const SHORTEST_PAUSE: Micros = 50 * MILLISECOND;
/// A scan that the end of the shortage interrupted for this long starts again.
const LONGEST_GAP: Micros = 1000 * MILLISECOND;
/// A connection has stalled when it has held memory for this long without progress.
const STALL_MILLIS: u32 = 1000;
/// Clients are told apart by a keyed hash of this range.
const CLIENT_GROUPS: usize = 4096;

/// A use of memory that starts evictions and the use that ends them, in sixteenths of the budget.
#[derive(Clone, Copy)]
struct Watermarks {
    high: usize,
    low: usize,
}

/// Large buffers are about to run out. Stalled connections and the heaviest client's must go.
const SHORT: Watermarks = Watermarks { high: 11, low: 10 };
/// The reserve for small buffers is about to run out. Any connection may have to go.
const EXHAUSTED: Watermarks = Watermarks { high: 15, low: 14 };

#[derive(Clone, Copy, Default)]
struct Observation {
    mark: u32,
    /// Since when, on the timestamp clock, the connection has held memory with this mark.
    holding_since: Option<u32>,
}

#[derive(Clone, Copy, Default)]
struct ClientGroup {
    bytes: usize,
    is_active: bool,
}

/// Ordered so that the greatest goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Victim {
    is_stalled: bool,
    is_heaviest_client: bool,
    /// Bytes, times the time without progress.
    cost: u64,
    bytes: usize,
    id: ConnId,
}

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Pause,
    /// Both with the next slot.
    Survey(usize),
    Choose(usize),
    Evict,
}

#[derive(Default)]
pub(super) struct Eviction {
    stage: Stage,
    /// When the next step is due.
    pub due: Instant,
    /// By connection index.
    observations: Vec<Observation>,
    /// The first is for the connections of no client: outgoing ones, and those of exempt peers.
    groups: Vec<ClientGroup>,
    /// The group that holds more than half of the memory in use, while another is active.
    heaviest: Option<usize>,
    /// Some connection has made progress lately, so memory is wanted.
    has_demand: bool,
    is_exhausted: bool,
    /// The last scan found nothing to take, so even exhaustion does not shorten the pause.
    was_fruitless: bool,
    /// Just enough of the greatest to free what is needed, with the least on top.
    chosen: BinaryHeap<Reverse<Victim>>,
    chosen_bytes: usize,
    /// The greatest is last.
    victims: Vec<Victim>,
}

impl Engine {
    /// Takes one bounded step. Called in each poll while over half of the budget is in use.
    #[cold]
    pub(super) fn reclaim_buffers(&mut self) {
        let now = self.cx.now;
        let is_urgent = self.excess_over(EXHAUSTED.high) > 0 && !self.eviction.was_fruitless;
        if now < self.eviction.due && !is_urgent {
            return;
        }
        if now.since(self.eviction.due) > LONGEST_GAP {
            self.eviction.stage = Stage::Pause;
        }
        self.eviction.due = now;
        self.eviction.stage = match self.eviction.stage {
            Stage::Pause => {
                self.eviction.groups.clear();
                (self.eviction.groups).resize(CLIENT_GROUPS + 1, ClientGroup::default());
                self.eviction.was_fruitless = true;
                self.survey(0)
            }
            Stage::Survey(from) => self.survey(from),
            Stage::Choose(from) => self.choose(from),
            Stage::Evict => self.evict(),
        };
        if let Stage::Pause = self.eviction.stage {
            let slots = self.connections.slab.slots().len() as Micros;
            self.eviction.due = now.after(SHORTEST_PAUSE.max(slots));
        }
    }

    fn excess_over(&self, sixteenths: usize) -> usize {
        let mark = self.cx.config.buffer_budget / 16 * sixteenths;
        self.cx.buffers.in_use().saturating_sub(mark)
    }

    /// The slots of one step, and whether they are the last.
    fn step_from(&self, from: usize) -> (std::ops::Range<usize>, bool) {
        let len = self.connections.slab.slots().len();
        (
            from..len.min(from + SLOTS_PER_STEP),
            from + SLOTS_PER_STEP >= len,
        )
    }

    fn group_of(&self, index: u32) -> usize {
        let tcb = &self.connections.slab[index];
        let client = self.cx.config.clients.client_of(&tcb.flow.remote);
        client
            .filter(|_| tcb.listener.is_some())
            .map_or(0, |client| {
                let address = Address(client.to_be_bytes());
                let flow = FlowKey {
                    local: address,
                    remote: address,
                    local_port: 0,
                    remote_port: 0,
                };
                1 + self.table.hash(&flow) as usize % CLIENT_GROUPS
            })
    }

    fn survey(&mut self, from: usize) -> Stage {
        let (slots, is_last) = self.step_from(from);
        let (next, is_short) = (slots.end, self.excess_over(SHORT.high) > 0);
        let observations = &mut self.eviction.observations;
        observations.resize(observations.len().max(next), Observation::default());
        for index in slots {
            let (tcb, cx) = (&mut self.connections.slab[index as u32], &mut self.cx);
            if tcb.bookkeeping.vacant {
                continue;
            }
            if is_short {
                tcb.release_empty_buffer(cx);
            }
            let (bytes, mark) = (tcb.held_bytes(cx), tcb.progress_mark());
            let seen = &mut self.eviction.observations[index];
            let is_active = std::mem::replace(&mut seen.mark, mark) != mark
                || bytes > 0 && seen.holding_since.is_none();
            let since = seen.holding_since.filter(|_| !is_active);
            seen.holding_since = (bytes > 0).then(|| since.unwrap_or(cx.now_millis));
            if bytes > 0 || is_active {
                let group = self.group_of(index as u32);
                let group = &mut self.eviction.groups[group];
                group.bytes += bytes;
                group.is_active |= is_active;
            }
        }
        if is_last {
            self.assess()
        } else {
            Stage::Survey(next)
        }
    }

    /// Decides from a whole survey whether anything must go.
    fn assess(&mut self) -> Stage {
        let is_short = self.excess_over(SHORT.high) > 0;
        self.eviction.is_exhausted = self.excess_over(EXHAUSTED.high) > 0;
        let (state, half) = (&mut self.eviction, self.cx.buffers.in_use() / 2);
        let active = state.groups.iter().filter(|group| group.is_active).count();
        state.has_demand = active > 0;
        let is_heaviest = |group: &ClientGroup| {
            group.bytes > half && (active > usize::from(group.is_active) || state.is_exhausted)
        };
        state.heaviest = state
            .groups
            .iter()
            .rposition(is_heaviest)
            .filter(|group| *group > 0);
        state.chosen.clear();
        state.chosen_bytes = 0;
        if state.is_exhausted || is_short && state.has_demand {
            Stage::Choose(0)
        } else {
            // Memory was not lacking, so the pause may be cut short.
            state.was_fruitless = false;
            Stage::Pause
        }
    }

    fn choose(&mut self, from: usize) -> Stage {
        let ((slots, is_last), needed) = (self.step_from(from), self.excess_over(SHORT.low));
        let next = slots.end;
        for victim in slots {
            let Some(victim) = self.as_victim(victim as u32) else {
                continue;
            };
            let state = &mut self.eviction;
            state.chosen_bytes += victim.bytes;
            state.chosen.push(Reverse(victim));
            while let Some(Reverse(least)) = state.chosen.peek()
                && state.chosen_bytes - least.bytes >= needed
            {
                state.chosen_bytes -= least.bytes;
                state.chosen.pop();
            }
        }
        if !is_last {
            return Stage::Choose(next);
        }
        let state = &mut self.eviction;
        state.victims.clear();
        state
            .victims
            .extend(state.chosen.drain().map(|Reverse(victim)| victim));
        state.victims.sort_unstable();
        Stage::Evict
    }

    /// `None` if the connection is to be left alone.
    fn as_victim(&self, index: u32) -> Option<Victim> {
        let (tcb, state) = (&self.connections.slab[index], &self.eviction);
        let bytes = tcb.held_bytes(&self.cx);
        if tcb.bookkeeping.vacant || bytes == 0 {
            return None;
        }
        let seen = state.observations.get(index as usize);
        let seen = seen.filter(|seen| seen.mark == tcb.progress_mark());
        let since = seen.and_then(|seen| seen.holding_since);
        let millis = since.map_or(0, |since| self.cx.now_millis.wrapping_sub(since));
        let victim = Victim {
            is_stalled: millis >= STALL_MILLIS,
            is_heaviest_client: state
                .heaviest
                .is_some_and(|group| group == self.group_of(index)),
            cost: (bytes as u64).saturating_mul(u64::from(millis) + 1),
            bytes,
            id: tcb.id,
        };
        (victim.is_stalled || victim.is_heaviest_client || state.is_exhausted).then_some(victim)
    }

    fn evict(&mut self) -> Stage {
        for _ in 0..VICTIMS_PER_STEP {
            let Some(Victim { id, .. }) = self.eviction.victims.pop() else {
                return Stage::Pause;
            };
            // It may have ended or made progress since it was chosen.
            let Some(victim) = self.as_victim(id.index).filter(|victim| victim.id == id) else {
                continue;
            };
            let is_at_fault = victim.is_stalled || victim.is_heaviest_client;
            if self.excess_over(if is_at_fault {
                SHORT.low
            } else {
                EXHAUSTED.low
            }) > 0
            {
                self.connections.slab[id.index].evict(&mut self.cx);
                self.make_ready(id.index);
                self.eviction.was_fruitless = false;
            }
        }
        Stage::Evict
    }
}
