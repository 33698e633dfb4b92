//! The ports in LISTEN.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use shunt_wire::{Address, FlowKey};

use crate::fast_open::PendingOpens;
use crate::{ListenOptions, ListenerId, OpenError, SocketOptions};

pub(crate) struct Listener {
    pub id: ListenerId,
    pub options: Arc<SocketOptions>,
    pub fast_opens: PendingOpens,
    /// `None` for all, or for all of IPv4.
    address: Option<Address>,
    is_only_v4: bool,
    port: u16,
    backlog: u32,
    /// Connections that the application has not accepted.
    waiting: u32,
}

impl Listener {
    pub fn has_room(&self) -> bool {
        self.waiting < self.backlog
    }
}

/// A list, since a worker has few.
#[derive(Default)]
pub(crate) struct Listeners {
    all: Vec<Listener>,
    ever_added: u32,
}

impl Listeners {
    pub fn add(
        &mut self,
        ip: Option<IpAddr>,
        port: u16,
        options: ListenOptions,
    ) -> Result<ListenerId, OpenError> {
        let address = ip.filter(|ip| !ip.is_unspecified()).map(Address::from);
        if port == 0 {
            return Err(OpenError::InvalidAddress);
        }
        if self
            .all
            .iter()
            .any(|other| other.port == port && other.address == address)
        {
            return Err(OpenError::AddressInUse);
        }
        let id = ListenerId(NonZeroU32::MIN.saturating_add(self.ever_added));
        self.ever_added += 1;
        let listener = Listener {
            id,
            options: Arc::new(options.socket),
            fast_opens: PendingOpens::default(),
            address,
            is_only_v4: ip.is_some_and(|ip| ip.is_ipv4()),
            port,
            backlog: options.backlog.max(1),
            waiting: 0,
        };
        // One address goes before all addresses, so that it is matched first.
        self.all
            .insert(if address.is_some() { 0 } else { self.all.len() }, listener);
        Ok(id)
    }

    pub fn remove(&mut self, id: ListenerId) {
        self.all.retain(|listener| listener.id != id);
    }

    pub fn get(&self, id: ListenerId) -> Option<&Listener> {
        self.all.iter().find(|listener| listener.id == id)
    }

    pub fn get_mut(&mut self, id: ListenerId) -> Option<&mut Listener> {
        self.all.iter_mut().find(|listener| listener.id == id)
    }

    pub fn matching(&self, flow: &FlowKey) -> Option<&Listener> {
        self.all.iter().find(|listener| {
            listener.port == flow.local_port
                && listener.address.is_none_or(|address| address == flow.local)
                && (!listener.is_only_v4 || flow.is_v4())
        })
    }

    pub fn on_connected(&mut self, id: ListenerId) {
        self.count(id, 1);
    }

    pub fn on_accepted(&mut self, id: ListenerId) {
        self.count(id, -1);
    }

    fn count(&mut self, id: ListenerId, change: i32) {
        if let Some(listener) = self.get_mut(id) {
            listener.waiting = listener.waiting.saturating_add_signed(change);
        }
    }
}
