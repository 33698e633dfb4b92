//! A client's memory of Fast Open cookies (RFC 7413 §4.1.3).

use std::collections::BTreeMap;

use shunt_wire::{FastOpenCookie, FlowKey};

const CAPACITY: usize = 1024;

#[derive(Clone)]
pub(crate) struct Ticket {
    pub cookie: FastOpenCookie,
    pub peer_mss: u16,
}

/// Cookies by our address and the server's, since a cookie is bound to both.
#[derive(Default)]
pub(crate) struct Tickets(BTreeMap<[[u8; 16]; 2], Ticket>);

impl Tickets {
    pub fn get(&self, flow: &FlowKey) -> Option<&Ticket> {
        self.0.get(&Self::key(flow))
    }

    pub fn remember(&mut self, flow: &FlowKey, ticket: Ticket) {
        if self.0.len() == CAPACITY {
            self.0.pop_first();
        }
        self.0.insert(Self::key(flow), ticket);
    }

    pub fn forget(&mut self, flow: &FlowKey) {
        self.0.remove(&Self::key(flow));
    }

    fn key(flow: &FlowKey) -> [[u8; 16]; 2] {
        [flow.local.0, flow.remote.0]
    }
}
