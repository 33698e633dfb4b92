//! Reading the workers' connections a page at a time, so that they go on serving meanwhile.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use shunt_host::zone;
use shunt_ipc::inspect::socket::reply;
use shunt_ipc::inspect::{
    ClientTally, ClientUsage, ConnectionInfo, Details, Filter, RoundTrips, State,
};
use shunt_tcp::{Status, WaitingFlow};
use shunt_wire::FlowKey;

use crate::Stack;
use crate::worker::{Api, Datapath};

/// A worker copies this many entries between two batches, in some tens of microseconds.
const PAGE: usize = 256;
/// Of each worker, for the heaviest clients.
const SAMPLED_PAGES: usize = 32;
const HEAVIEST_CLIENTS: usize = 32;

/// Entries, each with its index in its table.
type Page = Vec<(usize, ConnectionInfo)>;
/// Reads one of a worker's tables from an index on.
type Table = fn(&mut Datapath, &dyn Api, usize) -> Page;

fn connections(datapath: &mut Datapath, api: &dyn Api, from: usize) -> Page {
    let (engine, now) = (&mut datapath.engine, datapath.clock.engine_now);
    let ids: Vec<_> = engine.ids(from).take(PAGE).collect();
    let entries = ids.into_iter().filter_map(|id| {
        let connection = engine.connection(id, now)?;
        let (flow, status) = (connection.flow(), connection.status());
        let mut info = describe_connection(datapath.index, flow, &status);
        info.owner = api.owner(id);
        Some((id.index(), info))
    });
    entries.collect()
}

fn half_open(datapath: &mut Datapath, _: &dyn Api, from: usize) -> Page {
    waiting(
        datapath.engine.half_open_flows(from),
        datapath.index,
        State::SynRecv,
    )
}

fn time_wait(datapath: &mut Datapath, _: &dyn Api, from: usize) -> Page {
    waiting(
        datapath.engine.time_wait_flows(from),
        datapath.index,
        State::TimeWait,
    )
}

fn waiting(entries: impl Iterator<Item = WaitingFlow>, worker: usize, state: State) -> Page {
    let describe = |entry: WaitingFlow| (entry.index, describe_entry(worker, state, &entry));
    entries.take(PAGE).map(describe).collect()
}

fn page(stack: &Stack, worker: usize, table: Table, from: usize) -> io::Result<Page> {
    stack.run_on(worker, move |datapath, api| {
        let mut page = table(datapath, api, from);
        for (_, info) in &mut page {
            [info.local, info.peer] =
                [info.local, info.peer].map(|at| zone::on_link(at, datapath.shared.zone));
        }
        page
    })
}

pub(super) fn send(stream: &UnixStream, stack: &Stack, filter: &Filter) -> io::Result<()> {
    let tables = [
        Some(connections as Table),
        filter.asks_for(State::SynRecv).then_some(half_open),
        filter.asks_for(State::TimeWait).then_some(time_wait),
    ];
    let mut room = filter.limit.unwrap_or(usize::MAX);
    for table in tables.into_iter().flatten() {
        for worker in 0..stack.cpus().len() {
            let mut next = Some(0);
            while let Some(from) = next.filter(|_| room > 0) {
                let found = page(stack, worker, table, from).map(|page| {
                    next = page.get(PAGE - 1).map(|(index, _)| index + 1);
                    let infos = page.into_iter().map(|(_, info)| info);
                    let infos = Vec::from_iter(infos.filter(|info| filter.admits(info)).take(room));
                    room -= infos.len();
                    infos
                });
                reply(stream, found)?;
            }
        }
    }
    reply(stream, Ok(None::<()>))
}

pub(super) fn round_trips(stack: &Stack) -> io::Result<Option<RoundTrips>> {
    let mut times = Vec::new();
    for worker in 0..stack.cpus().len() {
        let page = page(stack, worker, connections, 0)?;
        let micros = page.iter().filter_map(|(_, info)| info.details.rtt_us);
        times.extend(micros.map(Duration::from_micros));
    }
    times.sort_unstable();
    Ok(times.last().map(|longest| RoundTrips {
        connections: times.len(),
        median: times[times.len() / 2],
        p99: times[times.len() * 99 / 100],
        longest: *longest,
    }))
}

pub(super) fn heaviest_clients(stack: &Stack) -> io::Result<Vec<ClientUsage>> {
    let mut tally = ClientTally::new(ClientTally::USUAL_LENGTHS);
    for worker in 0..stack.cpus().len() {
        let mut from = 0;
        for _ in 0..SAMPLED_PAGES {
            let page = page(stack, worker, connections, from)?;
            page.iter().for_each(|(_, info)| tally.add(info));
            match page.get(PAGE - 1) {
                Some((last, _)) => from = last + 1,
                None => break,
            }
        }
    }
    Ok(tally.heaviest(HEAVIEST_CLIENTS))
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

fn info(worker: usize, state: State, flow: &FlowKey, details: Details) -> ConnectionInfo {
    ConnectionInfo {
        worker,
        state,
        local: flow.local_addr(),
        peer: flow.remote_addr(),
        details,
        owner: None,
    }
}

pub(crate) fn describe_connection(
    worker: usize,
    flow: &FlowKey,
    status: &Status,
) -> ConnectionInfo {
    use shunt_tcp::State as Tcp;
    let state = match status.state {
        Tcp::SynSent => State::SynSent,
        Tcp::SynReceived => State::SynRecv,
        Tcp::Established => State::Established,
        Tcp::FinWait1 => State::FinWait1,
        Tcp::FinWait2 => State::FinWait2,
        Tcp::CloseWait => State::CloseWait,
        Tcp::Closing => State::Closing,
        Tcp::LastAck => State::LastAck,
        Tcp::TimeWait => State::TimeWait,
        Tcp::Closed | Tcp::Listen => State::Closed,
    };
    let details = Details {
        unread_bytes: status.unread as usize,
        unacknowledged_bytes: status.send_queue as usize,
        rtt_us: status.rtt.map(micros),
        rtt_variation_us: micros(status.rtt_variation),
        rto_us: micros(status.rto),
        mss: status.mss as usize,
        congestion_window: status.congestion_window as usize,
        slow_start_threshold: status.slow_start_threshold.map(|bytes| bytes as usize),
        send_window: status.send_window as usize,
        receive_window: status.receive_window as usize,
        retransmissions: status.retransmissions.into(),
        sack: status.sack,
        timestamps: status.timestamps,
        ecn: status.ecn,
        timer_us: None,
    };
    info(worker, state, flow, details)
}

fn describe_entry(worker: usize, state: State, entry: &WaitingFlow) -> ConnectionInfo {
    let details = Details {
        retransmissions: entry.retries.into(),
        timer_us: Some(micros(entry.time_left)),
        ..Details::default()
    };
    info(worker, state, &entry.flow, details)
}
