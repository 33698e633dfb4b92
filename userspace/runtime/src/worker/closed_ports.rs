//! The ports of dropped listeners. Each is kept while a connection that came by it needs steering.

use shunt_tcp::{ConnId, ListenerId};

use super::Datapath;
use crate::ListenAddr;

/// With the index of the connection that was last found to need it.
#[derive(Default)]
pub struct ClosedPorts(Vec<(ListenAddr, ListenerId, usize)>);

impl ClosedPorts {
    pub fn add(&mut self, address: ListenAddr, listener: ListenerId) {
        self.0.push((address, listener, 0));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A closed listener gains no connections, so each search goes on where the last one ended.
    pub fn free_unused(&mut self, datapath: &mut Datapath) {
        self.0.retain_mut(|(address, listener, from)| {
            let found = datapath.find_connection(*from, |conn| {
                conn.listener() == Some(*listener) && conn.close_reason().is_none()
            });
            match found.map(ConnId::index) {
                Some(index) => *from = index,
                None => datapath.free_port(*address),
            }
            found.is_some()
        });
    }
}
