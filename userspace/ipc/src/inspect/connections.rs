//! What `shunt conns` and `shunt top` are told about connections.

use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::processes::ConnectionOwner;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    SynSent,
    SynRecv,
    Established,
    #[serde(rename = "fin-wait-1")]
    FinWait1,
    #[serde(rename = "fin-wait-2")]
    FinWait2,
    CloseWait,
    Closing,
    LastAck,
    TimeWait,
    Closed,
}

impl State {
    /// By the names that `ss` gives them.
    pub const NAMED: [(&str, Self); 10] = [
        ("syn-sent", Self::SynSent),
        ("syn-recv", Self::SynRecv),
        ("established", Self::Established),
        ("fin-wait-1", Self::FinWait1),
        ("fin-wait-2", Self::FinWait2),
        ("close-wait", Self::CloseWait),
        ("closing", Self::Closing),
        ("last-ack", Self::LastAck),
        ("time-wait", Self::TimeWait),
        ("closed", Self::Closed),
    ];
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Filter {
    /// Empty for any.
    pub state: Vec<State>,
    /// With no `state`, whether half-open and TIME-WAIT entries are listed too.
    #[serde(default)]
    pub all: bool,
    pub port: Option<u16>,
    pub peer: Option<IpNet>,
    pub limit: Option<usize>,
}

impl Filter {
    /// Whether the entries of a state that needs no full connection are asked for.
    pub fn asks_for(&self, state: State) -> bool {
        self.state.contains(&state) || self.all && self.state.is_empty()
    }

    pub fn admits(&self, info: &ConnectionInfo) -> bool {
        (self.state.is_empty() || self.state.contains(&info.state))
            && (self.port).is_none_or(|port| [info.local.port(), info.peer.port()].contains(&port))
            && (self.peer).is_none_or(|prefix| prefix.contains(&info.peer.ip()))
    }
}

/// As JSON, this is an entry in the output of `shunt conns --json`.
#[derive(Serialize, Deserialize)]
pub struct ConnectionInfo {
    pub worker: usize,
    pub state: State,
    pub local: SocketAddr,
    pub peer: SocketAddr,
    #[serde(flatten)]
    pub details: Details,
    /// Only on a daemon, while a process has the connection.
    #[serde(flatten)]
    pub owner: Option<ConnectionOwner>,
}

/// A half-open or TIME-WAIT entry has only `retransmissions` and `timer_us`.
#[derive(Default, Serialize, Deserialize)]
pub struct Details {
    pub unread_bytes: usize,
    pub unacknowledged_bytes: usize,
    pub rtt_us: Option<u64>,
    pub rtt_variation_us: u64,
    pub rto_us: u64,
    pub mss: usize,
    pub congestion_window: usize,
    pub slow_start_threshold: Option<usize>,
    pub send_window: usize,
    pub receive_window: usize,
    pub retransmissions: u64,
    pub sack: bool,
    pub timestamps: bool,
    pub ecn: bool,
    /// Until such an entry's SYN-ACK is repeated, or it ends.
    pub timer_us: Option<u64>,
}

/// The spread of the smoothed round-trip times of some of each worker's connections.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RoundTrips {
    pub connections: usize,
    pub median: Duration,
    pub p99: Duration,
    pub longest: Duration,
}
