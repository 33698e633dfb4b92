//! What `shunt conns` and `shunt top` are told about connections.

use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use shunt_wire::FlowKey;

use crate::{Status, TcpState};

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

    fn new(state: TcpState) -> Self {
        match state {
            TcpState::SynSent => Self::SynSent,
            TcpState::SynReceived => Self::SynRecv,
            TcpState::Established => Self::Established,
            TcpState::FinWait1 => Self::FinWait1,
            TcpState::FinWait2 => Self::FinWait2,
            TcpState::CloseWait => Self::CloseWait,
            TcpState::Closing => Self::Closing,
            TcpState::LastAck => Self::LastAck,
            TcpState::TimeWait => Self::TimeWait,
            TcpState::Closed => Self::Closed,
        }
    }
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
    pub(super) fn asks_for(&self, state: State) -> bool {
        self.state.contains(&state) || self.all && self.state.is_empty()
    }

    pub(super) fn admits(&self, info: &ConnectionInfo) -> bool {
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

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

impl ConnectionInfo {
    fn new(worker: usize, state: State, flow: &FlowKey, details: Details) -> Self {
        Self {
            worker,
            state,
            local: SocketAddr::new(flow.local.to_ip(), flow.local_port),
            peer: SocketAddr::new(flow.remote.to_ip(), flow.remote_port),
            details,
        }
    }

    pub(super) fn of_connection(worker: usize, flow: &FlowKey, status: &Status) -> Self {
        let details = Details {
            unread_bytes: status.unread_bytes,
            unacknowledged_bytes: status.unacknowledged_bytes,
            rtt_us: status.rtt.map(micros),
            rtt_variation_us: micros(status.rtt_variation),
            rto_us: micros(status.rto),
            mss: status.mss,
            congestion_window: status.congestion_window,
            slow_start_threshold: status.slow_start_threshold,
            send_window: status.send_window,
            receive_window: status.receive_window,
            retransmissions: status.retransmissions,
            sack: status.sack,
            timestamps: status.timestamps,
            ecn: status.ecn,
            timer_us: None,
        };
        Self::new(worker, State::new(status.state), flow, details)
    }

    pub(super) fn of_entry(worker: usize, state: State, entry: &shunt_tcp::WaitingFlow) -> Self {
        let details = Details {
            retransmissions: entry.retries.into(),
            timer_us: Some(micros(entry.time_left)),
            ..Details::default()
        };
        Self::new(worker, state, &entry.flow, details)
    }
}
