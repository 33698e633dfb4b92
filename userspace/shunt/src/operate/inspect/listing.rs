//! Reading the workers' connections a page at a time, so that they go on serving meanwhile.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use shunt_tcp::WaitingFlow;

use super::connections::{ConnectionInfo, Filter, RoundTrips, State};
use super::socket::reply;
use crate::worker::Datapath;
use crate::{Stack, Status};

/// A worker copies this many entries between two batches, in some tens of microseconds.
const PAGE: usize = 256;

/// Entries, each with its index in its table.
type Page = Vec<(usize, ConnectionInfo)>;
/// Reads one of a worker's tables from an index on.
type Table = fn(&mut Datapath, usize) -> Page;

fn connections(datapath: &mut Datapath, from: usize) -> Page {
    let (engine, now) = (&mut datapath.engine, datapath.clock.engine_now);
    let ids: Vec<_> = engine.ids(from).take(PAGE).collect();
    let entries = ids.into_iter().filter_map(|id| {
        let connection = engine.connection(id, now)?;
        let (flow, status) = (connection.flow(), Status::new(&connection.status()));
        Some((
            id.index(),
            ConnectionInfo::of_connection(datapath.index, flow, &status),
        ))
    });
    entries.collect()
}

fn half_open(datapath: &mut Datapath, from: usize) -> Page {
    waiting(
        datapath.engine.half_open_flows(from),
        datapath.index,
        State::SynRecv,
    )
}

fn time_wait(datapath: &mut Datapath, from: usize) -> Page {
    waiting(
        datapath.engine.time_wait_flows(from),
        datapath.index,
        State::TimeWait,
    )
}

fn waiting(entries: impl Iterator<Item = WaitingFlow>, worker: usize, state: State) -> Page {
    let describe =
        |entry: WaitingFlow| (entry.index, ConnectionInfo::of_entry(worker, state, &entry));
    entries.take(PAGE).map(describe).collect()
}

fn page(stack: &Stack, worker: usize, table: Table, from: usize) -> io::Result<Page> {
    stack.run_on(worker, move |datapath, _| table(datapath, from))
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
