//! Connections grouped by client.

use std::cmp::Reverse;
use std::collections::HashMap;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::connections::ConnectionInfo;

/// As JSON, this is an entry in the output of `shunt conns --by-client --json`.
#[derive(Serialize, Deserialize)]
pub struct ClientUsage {
    pub client: IpNet,
    pub connections: usize,
    pub unread_bytes: usize,
    pub unacknowledged_bytes: usize,
    pub retransmissions: u64,
}

impl ClientUsage {
    pub fn queued_bytes(&self) -> usize {
        self.unread_bytes + self.unacknowledged_bytes
    }
}

pub struct ClientTally {
    /// How many bits of an IPv4 and of an IPv6 address name a client.
    prefix_lengths: [u8; 2],
    clients: HashMap<IpNet, ClientUsage>,
}

impl ClientTally {
    /// One host usually has a whole IPv6 /64.
    pub const USUAL_LENGTHS: [u8; 2] = [32, 64];

    pub fn new(prefix_lengths: [u8; 2]) -> Self {
        Self {
            prefix_lengths,
            clients: HashMap::new(),
        }
    }

    pub fn add(&mut self, connection: &ConnectionInfo) {
        let address = connection.peer.ip();
        let length = self.prefix_lengths[usize::from(address.is_ipv6())];
        let client = IpNet::new(address, length).map_or(address.into(), |net| net.trunc());
        let usage = self.clients.entry(client).or_insert(ClientUsage {
            client,
            connections: 0,
            unread_bytes: 0,
            unacknowledged_bytes: 0,
            retransmissions: 0,
        });
        usage.connections += 1;
        usage.unread_bytes += connection.details.unread_bytes;
        usage.unacknowledged_bytes += connection.details.unacknowledged_bytes;
        usage.retransmissions += connection.details.retransmissions;
    }

    /// Those with the most connections come first, and among equals those with the most bytes queued.
    pub fn heaviest(self, most: usize) -> Vec<ClientUsage> {
        let mut clients = Vec::from_iter(self.clients.into_values());
        clients
            .sort_unstable_by_key(|it| (Reverse((it.connections, it.queued_bytes())), it.client));
        clients.truncate(most);
        clients
    }
}
