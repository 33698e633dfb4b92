//! Reading the workers' connections a page at a time, so that they go on serving meanwhile.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use clap::ValueEnum;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use shunt::{ConnectionId, Stack, Status, TcpState};

use super::server::reply;
use crate::serve::HttpService;

/// A worker copies this many connections between two batches, in some tens of microseconds.
const PAGE: usize = 256;

type Entry = (SocketAddr, SocketAddr, Status);

/// The states by the names that `ss` gives them.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    SynSent,
    SynRecv,
    Established,
    #[value(name = "fin-wait-1")]
    #[serde(rename = "fin-wait-1")]
    FinWait1,
    #[value(name = "fin-wait-2")]
    #[serde(rename = "fin-wait-2")]
    FinWait2,
    CloseWait,
    Closing,
    LastAck,
    Closed,
}

#[derive(Clone, clap::Args, Serialize, Deserialize)]
pub struct Filter {
    /// Only connections in this state; may repeat
    #[arg(long, value_delimiter = ',')]
    state: Vec<State>,

    /// Only connections with this local or remote port
    #[arg(long)]
    port: Option<u16>,

    /// Only connections from this address or prefix
    #[arg(long, value_name = "ADDR[/LEN]", value_parser = prefix)]
    peer: Option<IpNet>,

    /// Stop after this many connections
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

/// As JSON, this is an entry in the output of `shunt conns --json`.
#[derive(Serialize, Deserialize)]
pub struct ConnectionInfo {
    pub worker: usize,
    pub state: State,
    pub local: SocketAddr,
    pub peer: SocketAddr,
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
}

/// The spread of the smoothed round-trip times of some of each worker's connections.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RoundTrips {
    pub connections: usize,
    pub median: Duration,
    pub p99: Duration,
    pub longest: Duration,
}

fn prefix(text: &str) -> Result<IpNet, &'static str> {
    let parsed = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| "expected an address or a prefix, as in 192.0.2.0/24")
}

impl ConnectionInfo {
    fn new(worker: usize, (local, peer, status): Entry) -> Self {
        let micros = |time: Duration| time.as_micros() as u64;
        Self {
            worker,
            state: match status.state {
                TcpState::SynSent => State::SynSent,
                TcpState::SynReceived => State::SynRecv,
                TcpState::Established => State::Established,
                TcpState::FinWait1 => State::FinWait1,
                TcpState::FinWait2 => State::FinWait2,
                TcpState::CloseWait => State::CloseWait,
                TcpState::Closing => State::Closing,
                TcpState::LastAck => State::LastAck,
                _ => State::Closed,
            },
            local,
            peer,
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
        }
    }
}

/// The connections that follow `after`, and where to go on from if there may be more.
fn page(
    stack: &Stack,
    worker: usize,
    after: Option<ConnectionId>,
) -> io::Result<(Vec<Entry>, Option<ConnectionId>)> {
    stack.call(worker, move |_: &mut HttpService, worker| {
        let ids: Vec<_> = worker.connections(after).take(PAGE).collect();
        let entries = ids.iter().filter_map(|id| {
            let (connection, _) = worker.connection(*id)?;
            Some((
                connection.local_addr(),
                connection.peer_addr(),
                connection.status(),
            ))
        });
        (entries.collect(), ids.get(PAGE - 1).copied())
    })
}

pub(super) fn list(stream: &UnixStream, stack: &Stack, filter: &Filter) -> io::Result<()> {
    let wanted = |info: &ConnectionInfo| {
        (filter.state.is_empty() || filter.state.contains(&info.state))
            && filter
                .port
                .is_none_or(|port| [info.local.port(), info.peer.port()].contains(&port))
            && filter
                .peer
                .is_none_or(|prefix| prefix.contains(&info.peer.ip()))
    };
    let mut room = filter.limit.unwrap_or(usize::MAX);
    for worker in 0..stack.cpus().len() {
        let mut after = None;
        while room > 0 {
            let found = page(stack, worker, after).map(|(entries, next)| {
                after = next;
                let infos = entries
                    .into_iter()
                    .map(|entry| ConnectionInfo::new(worker, entry));
                let infos: Vec<_> = infos.filter(wanted).take(room).collect();
                room -= infos.len();
                infos
            });
            reply(stream, found)?;
            if after.is_none() {
                break;
            }
        }
    }
    reply(stream, Ok(None::<()>))
}

impl RoundTrips {
    pub(super) fn sample(stack: &Stack) -> io::Result<Option<Self>> {
        let mut times = Vec::new();
        for worker in 0..stack.cpus().len() {
            let (entries, _) = page(stack, worker, None)?;
            times.extend(entries.iter().filter_map(|(_, _, status)| status.rtt));
        }
        times.sort_unstable();
        Ok(times.last().map(|longest| Self {
            connections: times.len(),
            median: times[times.len() / 2],
            p99: times[times.len() * 99 / 100],
            longest: *longest,
        }))
    }
}
