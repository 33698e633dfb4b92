//! The engine's way out: which neighbour a flow's frames go to, and the ring that takes them.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use shunt_tcp::Egress;
use shunt_wire::FlowKey;
use shunt_xsk::Transmitter;

use crate::kernel::resolver::{REPEAT_AFTER, Wanted};
use crate::kernel::routes::{Mac, Network};
use crate::shared::Shared;
use crate::shared::published::Snapshot;

/// A scan of the subnet must not cost a wake-up of the supervisor per packet.
const REPORTS_PER_PERIOD: usize = 1024;

pub(super) struct Edge {
    pub(super) transmitter: Transmitter,
    pub(super) network: Snapshot<Network>,
    shared: Arc<Shared>,
    epoch: u16,
    /// The neighbours that the supervisor has lately been told we use, sorted.
    reported: Vec<IpAddr>,
    reported_since: Instant,
}

impl Edge {
    pub(super) fn new(shared: Arc<Shared>, transmitter: Transmitter, now: Instant) -> Self {
        Self {
            transmitter,
            network: shared.network.snapshot(),
            shared,
            epoch: 0,
            reported: Vec::with_capacity(REPORTS_PER_PERIOD),
            reported_since: now,
        }
    }

    /// Makes each connection ask for its next hop again when it next sends. That is also how we
    /// learn which neighbours are still in use.
    pub(super) fn new_epoch(&mut self, now: Instant) {
        self.epoch = self.epoch.wrapping_add(1);
        if now - self.reported_since >= REPEAT_AFTER {
            self.reported.clear();
            self.reported_since = now;
        }
    }

    /// Tells the supervisor that we use a neighbour, unless it has just been told.
    pub(super) fn report(&mut self, wanted: Wanted) {
        let Err(position) = self.reported.binary_search(&wanted.address) else {
            return;
        };
        if self.reported.len() >= REPORTS_PER_PERIOD && !wanted.essential {
            return;
        }
        if self.shared.wanted_neighbours.push(wanted).is_ok() {
            self.reported.insert(position, wanted.address);
            self.shared.supervisor.ring();
        }
    }
}

impl Egress for Edge {
    #[inline]
    fn routing_epoch(&self) -> u16 {
        self.epoch
    }

    fn next_hop(&mut self, flow: &FlowKey) -> Option<Mac> {
        let remote = flow.remote.to_ip();
        let spread = usize::from(flow.local_port ^ flow.remote_port);
        let address = self.network.next_hop(remote, spread)?;
        self.report(Wanted {
            address,
            essential: address != remote,
        });
        self.network.mac_of(address)
    }

    #[inline]
    fn frame(&mut self) -> Option<&mut [u8]> {
        self.transmitter.frame()
    }

    #[inline]
    fn commit(&mut self, len: usize) {
        self.transmitter.commit(len);
    }
}
