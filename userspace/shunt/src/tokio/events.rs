//! A worker's side of the tokio API: it turns the engine's callbacks into wake-ups of tasks.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt_runtime::channels::{Channels, Place};
use shunt_runtime::worker::{Api, ClosedPorts, Datapath};
use shunt_tcp::{Application, CloseReason, Conn, ConnId, ListenOptions, ListenerId};
use tokio::sync::watch;

use super::backlog::{Arrival, Backlog};
use super::channel_stream::ChannelStream;
use super::dispatcher::OwnChannel;
use super::drain::Drain;
use super::local_client::LocalClient;
use super::wakers::{Waiter, Wakers};
use crate::affinity::Affinity;
use crate::handler::states::States;
use crate::{ListenAddr, Metrics};

const CHECK_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct StreamState {
    pub(super) reader: Waiter,
    pub(super) writer: Waiter,
    pub(super) connected: bool,
    pub(super) error_reported: bool,
}

struct Port {
    address: ListenAddr,
    listener: ListenerId,
    backlog: Arc<Backlog>,
    limit: usize,
}

pub(super) struct Events {
    pub(super) streams: States<StreamState>,
    pub(super) panics: u64,
    pub(super) drain: Drain,
    pub(super) stopping: watch::Sender<bool>,
    /// For the streams that are used on other threads. It is opened for the first of them.
    channel: Option<OwnChannel>,
    /// That of the thread that started the stack.
    affinity: Affinity,
    /// No task runs on this worker, so every stream needs the channel.
    has_no_tasks: bool,
    ports: Vec<Port>,
    closed_ports: ClosedPorts,
    pub(super) next_check: Option<Instant>,
    /// The connections that their listeners hear of when the batch is over.
    new: Vec<ConnId>,
    to_wake: Wakers,
}

impl Events {
    pub(super) fn new(drain: Drain, affinity: Affinity, has_no_tasks: bool) -> Self {
        Self {
            streams: States::default(),
            panics: 0,
            drain,
            stopping: watch::Sender::new(false),
            channel: None,
            affinity,
            has_no_tasks,
            ports: Vec::new(),
            closed_ports: ClosedPorts::default(),
            next_check: None,
            new: Vec::new(),
            to_wake: Wakers::default(),
        }
    }

    pub(super) fn listen(
        &mut self,
        datapath: &mut Datapath,
        address: ListenAddr,
        options: ListenOptions,
        backlog: Arc<Backlog>,
    ) -> io::Result<ListenAddr> {
        let (address, listener) = datapath.listen(address, options)?;
        self.drain.expect_main();
        self.ports.push(Port {
            address,
            listener,
            backlog,
            limit: options.backlog as usize,
        });
        Ok(address)
    }

    pub(super) fn unlisten(&mut self, datapath: &mut Datapath, backlog: &Arc<Backlog>) {
        for port in (self.ports).extract_if(.., |port| Arc::ptr_eq(&port.backlog, backlog)) {
            datapath.unlisten(port.address);
            self.closed_ports.add(port.address, port.listener);
        }
        backlog.abandon(datapath);
        self.closed_ports.free_unused(datapath);
        (self.next_check).get_or_insert(datapath.clock.now + CHECK_INTERVAL);
    }

    /// What no event announces, and is therefore looked at from time to time.
    #[cold]
    fn check(&mut self, datapath: &mut Datapath) {
        self.closed_ports.free_unused(datapath);
        if self.drain.check(datapath) {
            self.close_streams(datapath, |conn| conn.listener().is_none());
        }
        let goes_on = self.drain.has_begun() || !self.closed_ports.is_empty();
        self.next_check = goes_on.then(|| datapath.clock.now + CHECK_INTERVAL);
    }

    /// The channel's side of a connection that is in it.
    #[inline]
    fn in_channel(&mut self, id: ConnId) -> Option<(&mut Channels, Place)> {
        let channels = &mut self.channel.as_mut()?.channels;
        let place = channels.place_of(id)?;
        Some((channels, place))
    }

    #[inline]
    pub(super) fn is_in_channel(&mut self, id: ConnId) -> bool {
        self.in_channel(id).is_some()
    }

    /// The bytes that have left the engine and have not been read.
    pub(super) fn unread_in_channel(&mut self, id: ConnId) -> usize {
        (self.in_channel(id)).map_or(0, |(channels, place)| channels.unread(place))
    }

    /// From now on the stream's bytes go through the channel.
    pub(super) fn move_to_channel(
        &mut self,
        datapath: &mut Datapath,
        id: ConnId,
        is_accepted: bool,
    ) -> io::Result<ChannelStream> {
        let channel = match &mut self.channel {
            Some(channel) => channel,
            none => none.insert(OwnChannel::open(datapath, self.affinity)?),
        };
        let aborted = || io::Error::from_raw_os_error(libc::ECONNABORTED);
        let conn = datapath.connection(id).filter(|conn| !conn.is_released());
        let mut conn = conn.ok_or_else(aborted)?;
        let mut state = std::mem::take(self.streams.of(id));
        state.reader.wake();
        state.writer.wake();
        let place = match is_accepted {
            true => channel.channels.open(channel.number, &mut conn),
            false => channel.channels.open_unaccepted(channel.number, &mut conn),
        };
        let stream = channel.stream(place.ok_or(io::ErrorKind::QuotaExceeded)?, conn.flow());
        if state.error_reported {
            stream.0.forget_error();
        }
        Ok(stream)
    }

    /// Does all that other threads have asked for so far.
    pub(super) fn catch_up(&mut self, datapath: &mut Datapath) {
        if let Some(channel) = &mut self.channel {
            channel.channels.read_all_commands(datapath, channel.number);
        }
    }

    /// Call before the turn's frames are sent.
    #[inline]
    pub(super) fn read_commands(&mut self, datapath: &mut Datapath) {
        if let Some(channel) = &mut self.channel {
            channel.channels.read_commands(datapath);
        }
    }

    /// What is kept off the packet path. Returns when it must next be called.
    #[inline]
    pub(super) fn end_turn(&mut self, datapath: &mut Datapath) -> Option<Instant> {
        if !self.new.is_empty() || self.next_check.is_some() {
            self.do_deferred_work(datapath);
        }
        let Some(OwnChannel { channels, .. }) = &mut self.channel else {
            return self.next_check;
        };
        channels.flush(datapath);
        self.next_check.into_iter().chain(channels.deadline()).min()
    }

    /// Says whether the worker may sleep.
    pub(super) fn fall_asleep(&mut self, datapath: &mut Datapath) -> bool {
        (self.channel.as_mut()).is_none_or(|channel| channel.channels.fall_asleep(datapath))
            && datapath.fall_asleep()
    }

    #[inline(never)]
    fn do_deferred_work(&mut self, datapath: &mut Datapath) {
        let mut new = std::mem::take(&mut self.new);
        new.drain(..).for_each(|id| self.announce(datapath, id));
        self.new = new;
        if self.next_check.is_some_and(|at| at <= datapath.clock.now) {
            self.check(datapath);
        }
        self.to_wake.wake();
    }

    fn announce(&mut self, datapath: &mut Datapath, id: ConnId) {
        let worker = datapath.index;
        let Some(mut conn) = datapath.connection(id) else {
            return;
        };
        let is_its_port = |port: &Port| Some(port.listener) == conn.listener();
        let Some(port) = self.ports.iter().position(is_its_port) else {
            return conn.abort();
        };
        let flow = *conn.flow();
        let moved = (self.has_no_tasks).then(|| self.move_to_channel(datapath, id, false));
        let stream = match moved.transpose() {
            Ok(stream) => stream,
            Err(error) => {
                tracing::debug!(%error, "a new connection is reset");
                return datapath.abort_all([id]);
            }
        };
        let arrival = Arrival::Stack {
            worker,
            id,
            flow,
            stream,
        };
        self.ports[port].backlog.push(arrival, &mut self.to_wake);
    }

    /// Closes connections as the end of a process does, whoever still holds their streams.
    pub(super) fn close_streams(&mut self, datapath: &mut Datapath, which: fn(&Conn<'_>) -> bool) {
        self.catch_up(datapath);
        for id in datapath.engine.ids(0).collect::<Vec<_>>() {
            let Some(mut conn) = datapath.connection(id).filter(which) else {
                continue;
            };
            match self.in_channel(id) {
                Some((channels, place)) => channels.sever(datapath, place),
                None => conn.release(),
            }
        }
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.to_wake.wake();
        self.channel = None;
        self.ports.iter().for_each(|port| port.backlog.end());
        self.stopping.send_replace(true);
    }
}

impl Application for Events {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        if let Some((channels, _)) = self.in_channel(conn.id()) {
            return channels.connected(conn);
        }
        let stream = self.streams.of(conn.id());
        if conn.listener().is_some() {
            *stream = StreamState::default();
            self.new.push(conn.id());
        }
        stream.connected = true;
        stream.writer.wake();
    }

    /// The bytes stay in the engine until they are read, which is what closes the peer's window.
    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        if let Some((channels, _)) = self.in_channel(conn.id()) {
            return channels.data(conn, bytes);
        }
        self.streams.of(conn.id()).reader.wake();
        0
    }

    #[inline]
    fn prefetch(&self, index: usize) {
        self.streams.prefetch(index);
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        match self.in_channel(conn.id()) {
            Some((channels, _)) => channels.end_of_stream(conn),
            None => self.streams.of(conn.id()).reader.wake(),
        }
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        match self.in_channel(conn.id()) {
            Some((channels, _)) => channels.writable(conn),
            None => self.streams.of(conn.id()).writer.wake(),
        }
    }

    fn timer(&mut self, conn: &mut Conn<'_>) {
        if let Some((channels, _)) = self.in_channel(conn.id()) {
            channels.timer(conn);
        }
    }

    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason) {
        if let Some((channels, _)) = self.in_channel(conn.id()) {
            return channels.closed(conn, reason);
        }
        let stream = self.streams.of(conn.id());
        stream.writer.wake();
        stream.reader.wake();
    }
}

impl Api for Events {
    fn metrics(&self, metrics: &mut Metrics) {
        metrics.counter("worker", "panics", self.panics);
    }

    fn unaccepted(&self) -> usize {
        self.ports.iter().map(|port| port.backlog.len()).sum()
    }

    fn draining(&mut self, datapath: &mut Datapath) {
        let closed: Vec<_> = self.ports.drain(..).map(|port| port.backlog).collect();
        closed.iter().for_each(|backlog| backlog.abandon(datapath));
        self.next_check = Some(datapath.clock.now + CHECK_INTERVAL);
        self.drain.begin(datapath, closed);
        self.stopping.send_replace(true);
    }

    fn serve_local(&mut self, _: &mut Datapath, listener: ListenAddr, client: TcpStream) {
        let has_room = |port: &&Port| port.address == listener && port.backlog.len() < port.limit;
        // A lack of descriptors turns this client away, and does not fail the task that accepts.
        if let Some(port) = self.ports.iter().find(has_room)
            && let Ok(guard) = LocalClient::new(&client, self.drain.local_clients.clone())
        {
            let arrival = Arrival::Local(client, guard);
            port.backlog.push(arrival, &mut self.to_wake);
            self.to_wake.wake();
        }
    }
}
