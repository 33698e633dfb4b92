//! The limit on active opens, and those whose source address is not yet known.

use shunt_wire::FlowKey;

use super::{Engine, is_addressable};
use crate::store::Entry;
use crate::{CloseReason, ConnId, Instant, OpenError, State};

impl Engine {
    /// Fails if no active open can succeed now, whatever its addresses and ports.
    pub fn may_connect(&self, now: Instant) -> Result<(), OpenError> {
        let limit = self.cx.config.max_connections as usize;
        if now < self.quiet_until {
            Err(OpenError::QuietTime)
        } else if self.outgoing >= limit || self.connections.slab.is_full() {
            Err(OpenError::TooManyConnections)
        } else {
            Ok(())
        }
    }

    /// The flow of an active open that is still in SYN-SENT.
    pub fn opening_flow(&self, id: ConnId) -> Option<FlowKey> {
        let tcb = self.tcb(id).filter(|tcb| tcb.state == State::SynSent)?;
        Some(tcb.flow)
    }

    /// Gives an active open another source address and port. Its route must have been pending all
    /// along, so that no SYN has left.
    pub fn rebind(&mut self, id: ConnId, flow: FlowKey) -> Result<(), OpenError> {
        let old = self.opening_flow(id).filter(|_| is_addressable(&flow));
        let (old, hash) = (
            old.ok_or(OpenError::InvalidAddress)?,
            self.table.hash(&flow),
        );
        if self.find(hash, &flow).is_some() || !self.claim(&flow) {
            return Err(OpenError::AddressInUse);
        }
        self.forget(&old, Entry::Connection(id.index));
        self.table.insert(hash, Entry::Connection(id.index));
        let offset = self.timestamp_offset(self.connect_timestamp_key, &flow);
        let tcb = &mut self.connections.slab[id.index];
        (tcb.flow, tcb.clock.offset) = (flow, offset);
        Ok(())
    }

    /// Ends an active open whose SYN has not left.
    pub fn fail_open(&mut self, id: ConnId, reason: CloseReason) {
        if self.opening_flow(id).is_some() {
            self.connections.slab[id.index].end(reason);
            self.make_ready(id.index);
        }
    }
}
