//! Looking at an engine, which changes nothing in it.

use super::Engine;
use crate::store::Entry;
use crate::tcb::Tcb;
use crate::{ConnId, Counters, State, Status, Usage, WaitingFlow};
use shunt_wire::FlowKey;

impl Engine {
    pub fn status(&self, id: ConnId) -> Option<Status> {
        self.tcb(id).map(Tcb::status)
    }

    /// Whether a connection is released, and its peer has acknowledged everything up to our FIN.
    pub fn is_delivered(&self, id: ConnId) -> bool {
        self.tcb(id)
            .is_some_and(|tcb| tcb.user.released && tcb.state == State::FinWait2)
    }

    /// The state of any flow, also one that has no TCB.
    pub fn state(&self, flow: &FlowKey) -> State {
        match self.find(self.table.hash(flow), flow) {
            Some(Entry::Connection(index)) => self.connections.slab[index].state,
            Some(Entry::HalfOpen(_)) => State::SynReceived,
            Some(Entry::TimeWait(_)) => State::TimeWait,
            None if self.cx.listeners.matching(flow).is_some() => State::Listen,
            None => State::Closed,
        }
    }

    /// The connections whose index is `from_index` or more, in order of index.
    pub fn ids(&self, from_index: usize) -> impl Iterator<Item = ConnId> + '_ {
        let slots = self
            .connections
            .slab
            .slots()
            .get(from_index..)
            .unwrap_or_default();
        slots
            .iter()
            .filter(|tcb| !tcb.bookkeeping.vacant)
            .map(|tcb| tcb.id)
    }

    /// The passive opens in SYN-RECEIVED, in the manner of [`Self::ids`].
    pub fn half_open_flows(&self, from_index: usize) -> impl Iterator<Item = WaitingFlow> + '_ {
        self.half_open
            .iter_from(from_index)
            .map(|(index, entry, due)| WaitingFlow {
                index,
                flow: entry.handshake.flow,
                time_left: due - self.cx.now,
                retries: entry.timeouts,
            })
    }

    /// The flows in TIME-WAIT, in the manner of [`Self::ids`].
    pub fn time_wait_flows(&self, from_index: usize) -> impl Iterator<Item = WaitingFlow> + '_ {
        self.time_wait
            .iter_from(from_index)
            .map(|(index, entry, due)| WaitingFlow {
                index,
                flow: entry.flow,
                time_left: due - self.cx.now,
                retries: 0,
            })
    }

    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    pub fn usage(&self) -> Usage {
        Usage {
            connections: self.connections.slab.len(),
            half_open: self.half_open.slab.len(),
            time_wait: self.time_wait.slab.len(),
            buffer_bytes: self.cx.buffers.in_use(),
            timers: self.connections.timers.len()
                + self.half_open.timers.len()
                + self.time_wait.timers.len(),
        }
    }
}
