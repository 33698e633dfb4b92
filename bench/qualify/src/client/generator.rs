//! Closed-loop load from Shunt's TCP. One stack can run one load after another.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use shunt::{Builder, Connection, Handler, Stack, Worker};

use crate::busy::BusyTime;
use crate::exchange::{Body, Exchange};
use crate::report::Mode;

/// The preamble, frame check sequence and gap that go with each Ethernet frame.
const FRAMING_BYTES: u64 = 24;
const MAX_LATENCY_NANOS: u64 = 100_000_000_000;

#[derive(Clone, Copy)]
pub struct Load {
    pub server: SocketAddr,
    pub exchange: Exchange,
    /// Over all workers.
    pub connections: usize,
}

/// Since the load began.
#[derive(Clone, Default)]
pub struct Totals {
    pub exchanges: u64,
    /// Those of replies count as they arrive, and those of requests once they are answered.
    pub body_bytes: u64,
    pub open: usize,
    pub error: Option<String>,
    pub busy_time_of_each_worker: Vec<Duration>,
}

pub struct Generator(Stack);

impl Generator {
    pub fn start(builder: Builder) -> io::Result<Self> {
        builder.start(|_| LoadHandler::new()).map(Self)
    }

    pub fn mode(&self) -> Mode {
        Mode::of(&self.0)
    }

    fn on_each<R: Send + 'static>(
        &self,
        call: impl Fn(&mut LoadHandler, &mut Worker<'_, LoadHandler>) -> R + Copy + Send + 'static,
    ) -> io::Result<Vec<R>> {
        (0..self.0.cpus().len())
            .map(|index| self.0.call(index, call))
            .collect()
    }

    pub fn begin(&self, load: Load) -> io::Result<()> {
        self.on_each(move |handler, worker| {
            let share = (load.connections + worker.count() - 1 - worker.index()) / worker.count();
            handler.load = Some(Load {
                connections: share,
                ..load
            });
            handler.totals = Totals::default();
            handler.tick(worker);
        })
        .map(drop)
    }

    /// Each connection closes after its exchange.
    pub fn wind_down(&self) -> io::Result<()> {
        self.on_each(|handler, _| handler.load = None).map(drop)
    }

    /// Resets the connections that are left.
    pub fn abort(&self) -> io::Result<()> {
        self.on_each(|handler, worker| {
            (handler.load, handler.epoch) = (None, handler.epoch + 1);
            for id in Vec::from_iter(worker.connections(None)) {
                if let Some((mut connection, _)) = worker.connection(id) {
                    connection.abort();
                }
            }
        })
        .map(drop)
    }

    pub fn totals(&self) -> io::Result<Totals> {
        let mut sum = Totals::default();
        for (one, busy) in
            self.on_each(|handler, _| (handler.totals.clone(), handler.busy.total))?
        {
            sum.exchanges += one.exchanges;
            sum.body_bytes += one.body_bytes;
            sum.open += one.open;
            sum.error = sum.error.or(one.error);
            sum.busy_time_of_each_worker.push(busy);
        }
        Ok(sum)
    }

    /// In nanoseconds, of the exchanges since the last call.
    pub fn take_latency(&self) -> io::Result<Histogram<u64>> {
        let mut sum = histogram();
        for one in
            self.on_each(|handler, _| std::mem::replace(&mut handler.latency, histogram()))?
        {
            sum.add(one).map_err(io::Error::other)?;
        }
        Ok(sum)
    }

    /// The bytes that have been on the wire, sent and received.
    pub fn wire_bytes(&self) -> io::Result<[u64; 2]> {
        let statistics = self.0.statistics()?;
        let total = |name| statistics.total("ring", name).unwrap_or(0);
        let ways = [("tx_bytes", "tx_frames"), ("rx_bytes", "rx_frames")];
        Ok(ways.map(|(bytes, frames)| total(bytes) + total(frames) * FRAMING_BYTES))
    }
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(MAX_LATENCY_NANOS, 2).expect("the bounds are valid")
}

struct LoadHandler {
    /// With this worker's share of the connections.
    load: Option<Load>,
    /// Connections of an earlier epoch were aborted, and no longer count.
    epoch: u32,
    totals: Totals,
    latency: Histogram<u64>,
    busy: BusyTime,
}

#[derive(Default)]
struct Transfer {
    epoch: u32,
    /// The one under way, and when it began.
    exchange: Option<(Exchange, Instant)>,
    upload: Body,
    download: Body,
}

impl LoadHandler {
    fn new() -> Self {
        Self {
            load: None,
            epoch: 0,
            totals: Totals::default(),
            latency: histogram(),
            busy: BusyTime::default(),
        }
    }

    fn fail(&mut self, cause: impl ToString) {
        self.totals.error.get_or_insert_with(|| cause.to_string());
        self.load = None;
    }

    fn request_or_close(&mut self, connection: &mut Connection<'_>, transfer: &mut Transfer) {
        let Some(Load { exchange, .. }) = self.load.filter(|_| transfer.epoch == self.epoch) else {
            return connection.close();
        };
        let header;
        (header, transfer.upload, transfer.download) = exchange.begin();
        transfer.exchange = Some((exchange, connection.now()));
        // All that was sent before has been answered, so there is room.
        connection.send(&header);
        transfer.upload.send_on(connection);
    }
}

impl Handler for LoadHandler {
    type State = Transfer;

    fn connected(&mut self, connection: &mut Connection<'_>, transfer: &mut Transfer) {
        self.busy.work(connection.now());
        self.request_or_close(connection, transfer);
    }

    fn writable(&mut self, connection: &mut Connection<'_>, transfer: &mut Transfer) {
        self.busy.work(connection.now());
        transfer.upload.send_on(connection);
    }

    fn data(
        &mut self,
        connection: &mut Connection<'_>,
        transfer: &mut Transfer,
        bytes: &[u8],
    ) -> usize {
        self.busy.work(connection.now());
        self.totals.body_bytes += bytes.len() as u64;
        if transfer.download.verify(bytes).is_err() {
            self.fail("the client received wrong bytes");
            connection.abort();
        } else if let Some((exchange, began)) =
            transfer.exchange.take_if(|_| transfer.download.is_done())
        {
            self.totals.exchanges += 1;
            self.totals.body_bytes += u64::from(exchange.upload);
            (self.latency).saturating_record((connection.now() - began).as_nanos() as u64);
            if !exchange.close {
                self.request_or_close(connection, transfer);
            }
        }
        bytes.len()
    }

    fn closed(
        &mut self,
        connection: &mut Connection<'_>,
        transfer: Transfer,
        outcome: io::Result<()>,
    ) {
        if transfer.epoch != self.epoch {
            return;
        }
        // This also brings the tick that opens the next connection.
        self.busy.work(connection.now());
        self.totals.open -= 1;
        match outcome {
            Err(error) => self.fail(error),
            Ok(()) if transfer.exchange.is_some() => {
                self.fail("the server closed a connection early")
            }
            Ok(()) => {}
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.busy.deadline()
    }

    fn tick(&mut self, worker: &mut Worker<'_, Self>) {
        self.busy.tick(worker.now());
        while let Some(load) = self.load.filter(|load| self.totals.open < load.connections) {
            let transfer = Transfer {
                epoch: self.epoch,
                ..Transfer::default()
            };
            match worker.connect(load.server, transfer) {
                Ok(_) => self.totals.open += 1,
                Err(error) => self.fail(format!("the client cannot connect: {error}")),
            }
        }
    }
}
