//! A worker's side of the tokio API: it turns the engine's callbacks into wake-ups of tasks.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt_runtime::worker::{Api, ClosedPorts, Datapath};
use shunt_tcp::{Application, CloseReason, Conn, ConnId, ListenOptions, ListenerId};
use tokio::sync::watch;

use super::backlog::{Arrival, Backlog};
use super::drain::Drain;
use super::local_client::LocalClient;
use super::pipe::{Pipe, Pump};
use super::wakers::{Waiter, Wakers};
use crate::handler::states::States;
use crate::{ListenAddr, Metrics};

const CHECK_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct StreamState {
    pub(super) reader: Waiter,
    pub(super) writer: Waiter,
    /// Once the stream has been used on another thread, this stands in for the two waiters.
    pump: Option<Box<Pump>>,
    pub(super) connected: bool,
    pub(super) error_reported: bool,
    /// Its listener has yet to hear of it.
    new: Option<ConnId>,
    is_due: bool,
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
    /// No task runs on this worker, so every stream needs a pipe.
    pipes_all: bool,
    ports: Vec<Port>,
    closed_ports: ClosedPorts,
    pub(super) next_check: Option<Instant>,
    /// The streams that have something for another thread, which waits until the batch is over.
    due: Vec<ConnId>,
    to_wake: Wakers,
}

impl Events {
    pub(super) fn new(drain: Drain, pipes_all: bool) -> Self {
        Self {
            streams: States::default(),
            panics: 0,
            drain,
            stopping: watch::Sender::new(false),
            pipes_all,
            ports: Vec::new(),
            closed_ports: ClosedPorts::default(),
            next_check: None,
            due: Vec::new(),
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

    /// From now on the stream's bytes go through a pipe.
    pub(super) fn attach(&mut self, datapath: &mut Datapath, mut pump: Pump) {
        let id = pump.id;
        if datapath.connection(id).is_some() {
            let stream = self.streams.of(id);
            pump.error_reported = stream.error_reported;
            stream.pump = Some(Box::new(pump));
            stream.reader.wake();
            stream.writer.wake();
            self.make_due(id);
        }
    }

    pub(super) fn make_due(&mut self, id: ConnId) {
        let stream = self.streams.of(id);
        if (stream.pump.is_some() || stream.new.is_some())
            && !std::mem::replace(&mut stream.is_due, true)
        {
            self.due.push(id);
        }
    }

    #[inline]
    pub(super) fn has_deferred_work(&self) -> bool {
        !self.due.is_empty() || self.next_check.is_some()
    }

    /// What is kept off the packet path. [`wake`](Self::wake) must follow.
    #[inline(never)]
    pub(super) fn do_deferred_work(&mut self, datapath: &mut Datapath) {
        if self.next_check.is_some_and(|at| at <= datapath.clock.now) {
            self.check(datapath);
        }
        let mut due = std::mem::take(&mut self.due);
        for id in due.drain(..) {
            let stream = self.streams.of(id);
            stream.is_due = false;
            // An entry may be left from the last connection that had this slot.
            if let Some(id) = stream.new.take() {
                self.announce(datapath, id);
            } else {
                self.pump(datapath, id);
            }
        }
        self.due = due;
    }

    #[inline]
    pub(super) fn wake(&mut self) {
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
        let (flow, pipe) = (*conn.flow(), self.pipes_all.then(Arc::<Pipe>::default));
        if let Some(pipe) = &pipe {
            self.streams.of(id).pump = Some(Box::new(Pump::new(Arc::clone(pipe), id)));
            self.pump(datapath, id);
        }
        let arrival = Arrival::Stack {
            worker,
            id,
            flow,
            pipe,
        };
        self.ports[port].backlog.push(arrival, &mut self.to_wake);
    }

    fn pump(&mut self, datapath: &mut Datapath, id: ConnId) {
        let stream = self.streams.of(id);
        stream.pump.take_if(|pump| {
            datapath.connection(pump.id).is_none_or(|mut conn| {
                let flow = pump.run(&mut conn, stream.connected, &mut self.to_wake);
                flow.is_break()
            })
        });
    }

    /// Closes connections as the end of a process does, whoever still holds their streams.
    pub(super) fn close_streams(&mut self, datapath: &mut Datapath, which: fn(&Conn<'_>) -> bool) {
        for id in datapath.engine.ids(0).collect::<Vec<_>>() {
            let Some(mut conn) = datapath.connection(id).filter(which) else {
                continue;
            };
            match &mut self.streams.of(id).pump {
                Some(pump) => pump.closing = true,
                None => conn.release(),
            }
            self.make_due(id);
        }
    }

    #[inline]
    fn wake_reader(&mut self, id: ConnId) {
        if !self.streams.of(id).reader.wake() {
            self.make_due(id);
        }
    }

    fn wake_writer(&mut self, id: ConnId) {
        if !self.streams.of(id).writer.wake() {
            self.make_due(id);
        }
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.wake();
        self.ports.iter().for_each(|port| port.backlog.end());
        self.stopping.send_replace(true);
    }
}

impl Application for Events {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        let stream = self.streams.of(conn.id());
        if conn.listener().is_none() {
            stream.connected = true;
            return self.wake_writer(conn.id());
        }
        *stream = StreamState {
            connected: true,
            new: Some(conn.id()),
            ..StreamState::default()
        };
        self.make_due(conn.id());
    }

    /// The bytes stay in the engine until they are read, which is what closes the peer's window.
    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, _: &[u8]) -> usize {
        self.wake_reader(conn.id());
        0
    }

    #[inline]
    fn prefetch(&self, index: usize) {
        self.streams.prefetch(index);
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.wake_reader(conn.id());
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        self.wake_writer(conn.id());
    }

    /// Only a dropped stream whose last bytes find no room has a timer.
    fn timer(&mut self, conn: &mut Conn<'_>) {
        conn.abort();
    }

    fn closed(&mut self, conn: &mut Conn<'_>, _: CloseReason) {
        self.streams.of(conn.id()).writer.wake();
        self.wake_reader(conn.id());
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
            self.wake();
        }
    }
}
