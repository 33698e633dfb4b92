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
    /// `None` for all of its families.
    address: Option<Address>,
    /// Whether it takes IPv6, and whether IPv4.
    families: [bool; 2],
    port: u16,
    backlog: u32,
    /// Connections that the application has not accepted.
    waiting: u32,
}

impl Listener {
    pub fn has_room(&self) -> bool {
        self.waiting < self.backlog
    }

    /// One address goes before all addresses, so that it is matched first.
    fn order(&self) -> (u16, bool) {
        (self.port, self.address.is_none())
    }
}

#[derive(Default)]
pub(crate) struct Listeners {
    /// Sorted by id.
    all: Vec<Listener>,
    /// Indices into `all`, sorted by [`Listener::order`].
    by_port: Vec<((u16, bool), usize)>,
    ever_added: u32,
}

impl Listeners {
    pub fn add(
        &mut self,
        ip: Option<IpAddr>,
        only_v6: bool,
        port: u16,
        options: ListenOptions,
    ) -> Result<ListenerId, OpenError> {
        let address = ip.filter(|ip| !ip.is_unspecified()).map(Address::from);
        if port == 0 {
            return Err(OpenError::InvalidAddress);
        }
        let families = [!ip.is_some_and(|ip| ip.is_ipv4()), !only_v6];
        let overlaps = |other: &Listener| (0..2).any(|it| families[it] && other.families[it]);
        if self
            .on_port(port)
            .any(|other| other.address == address && overlaps(other))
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
            families,
            port,
            backlog: options.backlog.max(1),
            waiting: 0,
        };
        let position = self
            .by_port
            .partition_point(|(order, _)| *order < listener.order());
        self.by_port
            .insert(position, (listener.order(), self.all.len()));
        self.all.push(listener);
        Ok(id)
    }

    pub fn remove(&mut self, id: ListenerId) {
        let Some(removed) = self.index_of(id) else {
            return;
        };
        self.all.remove(removed);
        self.by_port.retain(|(_, index)| *index != removed);
        for (_, index) in &mut self.by_port {
            *index -= usize::from(*index > removed);
        }
    }

    #[inline]
    fn index_of(&self, id: ListenerId) -> Option<usize> {
        self.all
            .binary_search_by_key(&id.0, |listener| listener.id.0)
            .ok()
    }

    #[inline]
    fn on_port(&self, port: u16) -> impl Iterator<Item = &Listener> {
        let first = self
            .by_port
            .partition_point(|((other, _), _)| *other < port);
        let entries = self.by_port[first..].iter();
        let entries = entries.take_while(move |((other, _), _)| *other == port);
        entries.map(|(_, index)| &self.all[*index])
    }

    pub fn get(&self, id: ListenerId) -> Option<&Listener> {
        self.all.get(self.index_of(id)?)
    }

    pub fn get_mut(&mut self, id: ListenerId) -> Option<&mut Listener> {
        let index = self.index_of(id)?;
        self.all.get_mut(index)
    }

    pub fn matching(&self, flow: &FlowKey) -> Option<&Listener> {
        self.on_port(flow.local_port).find(|listener| {
            listener.address.is_none_or(|address| address == flow.local)
                && listener.families[usize::from(flow.is_v4())]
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
