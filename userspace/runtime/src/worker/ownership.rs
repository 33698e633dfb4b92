//! One worker's view of who owns a flow, and its way of passing frames on.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;

use shunt_host::Listener;
use shunt_tcp::Directory;
use shunt_wire::FlowKey;

use crate::shared::Shared;
use crate::shared::handoff::Origin;
use crate::shared::published::Snapshot;

pub(super) struct Ownership {
    shared: Arc<Shared>,
    worker: u8,
    listeners: RefCell<Listeners>,
}

struct Listeners {
    all: Snapshot<Vec<Listener>>,
    /// Those that this worker lacks. Usually every worker has them all, and this is empty.
    foreign: Vec<Listener>,
}

impl Listeners {
    fn find_foreign(&mut self, worker: u8) {
        let own = self.all.iter().filter(|(_, by)| *by == worker);
        let own: HashSet<_> = own.map(|(address, _)| address).collect();
        let foreign = |(address, _): &&Listener| !own.contains(address);
        self.foreign = self.all.iter().filter(foreign).copied().collect();
    }
}

impl Ownership {
    pub(super) fn new(shared: Arc<Shared>, worker: u8) -> Self {
        let mut listeners = Listeners {
            all: shared.listeners.snapshot(),
            foreign: Vec::new(),
        };
        listeners.find_foreign(worker);
        Self {
            shared,
            worker,
            listeners: RefCell::new(listeners),
        }
    }

    fn foreign_listener(&self, flow: &FlowKey) -> Option<u8> {
        let mut listeners = self.listeners.borrow_mut();
        // This waits for the lock, since an outdated list would reset a new listener's first client.
        if listeners.all.is_stale(&self.shared.listeners) {
            listeners.all = self.shared.listeners.snapshot();
            listeners.find_foreign(self.worker);
        }
        let candidates = listeners
            .foreign
            .iter()
            .filter(|(address, _)| address.covers(flow.local.to_ip(), flow.local_port));
        // A cookie leaves no entry, so the ACK must make the same choice as the SYN did.
        let choice = usize::from(flow.remote_port).checked_rem(candidates.clone().count())?;
        candidates.map(|(_, worker)| *worker).nth(choice)
    }
}

impl Directory for Ownership {
    fn owner(&self, flow: &FlowKey) -> Option<u8> {
        let directory = self.shared.directory.as_ref()?;
        directory
            .other_owner(flow, self.worker)
            .or_else(|| self.foreign_listener(flow))
    }

    fn claim(&mut self, flow: &FlowKey) -> bool {
        let directory = self.shared.directory.as_ref();
        directory.is_none_or(|directory| directory.claim(flow, self.worker))
    }

    fn release(&mut self, flow: &FlowKey) {
        if let Some(directory) = &self.shared.directory {
            directory.release(flow, self.worker);
        }
    }
}

/// Posts stray frames to their owners, and wakes each owner once per batch.
#[derive(Default)]
pub(super) struct Handoffs {
    to_wake: Vec<u8>,
    pub(super) posted: u64,
    pub(super) dropped: u64,
}

impl Handoffs {
    pub(super) fn post(&mut self, shared: &Shared, owner: u8, frame: &[u8], origin: Origin) {
        if !shared.mailboxes[usize::from(owner)]
            .inbox
            .post(frame, origin)
        {
            self.dropped += 1;
            return;
        }
        self.posted += 1;
        if !self.to_wake.contains(&owner) {
            self.to_wake.push(owner);
        }
    }

    #[inline]
    pub(super) fn wake_owners(&mut self, shared: &Shared) {
        while let Some(owner) = self.to_wake.pop() {
            shared.mailboxes[usize::from(owner)].doorbell.ring();
        }
    }
}
