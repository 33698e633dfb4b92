//! Runs a handler: the worker's loop, and the engine's callbacks with each connection's state.

use std::any::Any;
use std::io;
use std::net::TcpStream;
use std::time::Duration;

use shunt_runtime::errors::{catch_panic, from_close};
use shunt_runtime::shared::lifecycle::Phase;
use shunt_runtime::worker::{Api, Datapath};
use shunt_tcp::{Application, CloseReason, Conn};
use socket2::SockRef;

use super::sides::Sides;
use super::watcher::Watcher;
use crate::relay::Relay;
use crate::{Connection, Handler, ListenAddr, Metrics, Worker};

/// About what the kernel adds to a sleep, with its default timer slack.
const SLEEP_SLOP: Duration = Duration::from_micros(80);

pub(crate) struct Dispatcher<H: Handler> {
    pub(super) handler: H,
    pub(super) sides: Sides<H::State>,
    watcher: Option<Watcher>,
    panics: u64,
}

/// A worker's whole life under the Handler API.
pub(crate) fn run<H: Handler>(
    mut datapath: Datapath,
    make_handler: &impl Fn(&mut Worker<'_, H>) -> H,
    ready: &dyn Fn(),
) -> io::Result<()> {
    for address in datapath.shared.settings.listen.clone() {
        datapath.listen(address, datapath.listen_options())?;
    }
    let mut sides = Sides::new(datapath.clock.now);
    sides.active.turn.zone = datapath.shared.zone;
    let mut dispatcher = Dispatcher::new(Some(&mut datapath), sides, make_handler);
    ready();

    datapath.clock.read();
    loop {
        dispatcher.sides.active.turn.now = datapath.clock.now;
        if datapath.poll_control(&mut dispatcher).is_break() {
            dispatcher.end_relay();
            return datapath.finish(&mut dispatcher);
        }
        datapath.receive(&mut dispatcher);
        if dispatcher
            .handler
            .deadline()
            .is_some_and(|at| at <= datapath.clock.now)
        {
            dispatcher.with_worker(Some(&mut datapath), H::tick);
        }
        datapath.transmit(&mut dispatcher)?;
        match datapath.time_to_sleep(dispatcher.handler.deadline(), SLEEP_SLOP) {
            Some(time) if datapath.fall_asleep() => datapath.sleep(time),
            _ => datapath.clock.read(),
        }
    }
}

impl<H: Handler> Dispatcher<H> {
    pub(super) fn new(
        datapath: Option<&mut Datapath>,
        mut sides: Sides<H::State>,
        make_handler: impl FnOnce(&mut Worker<'_, H>) -> H,
    ) -> Self {
        let handler = make_handler(&mut Worker {
            datapath,
            sides: &mut sides,
        });
        Self {
            handler,
            sides,
            watcher: None,
            panics: 0,
        }
    }

    pub(super) fn with_worker<R>(
        &mut self,
        datapath: Option<&mut Datapath>,
        code: impl FnOnce(&mut H, &mut Worker<'_, H>) -> R,
    ) -> R {
        let sides = &mut self.sides;
        code(&mut self.handler, &mut Worker { datapath, sides })
    }

    /// While `code` runs, the engine's callbacks are taken to be the relay's.
    fn with_relay<R>(&mut self, code: impl FnOnce(&mut Relay, &mut Self) -> R) -> Option<R> {
        let mut relay = self.sides.relay.take()?;
        self.sides.swap();
        let result = code(&mut relay, self);
        self.sides.swap();
        self.sides.relay = Some(relay);
        Some(result)
    }

    pub(super) fn run_relay(&mut self) -> Option<Duration> {
        self.with_relay(|relay, this| relay.run(this.sides.active.turn.now, this))
    }

    pub(super) fn stop_relayed(&mut self) {
        self.with_relay(|relay, this| {
            for id in relay.ids(0).collect::<Vec<_>>() {
                this.stop(relay.connection(id, this.sides.active.turn.now));
            }
        });
    }

    pub(super) fn end_relay(&mut self) {
        self.with_relay(|relay, this| relay.end(this.sides.active.turn.now, this));
    }

    fn adopt(&mut self, datapath: &Datapath, client: TcpStream) -> io::Result<()> {
        // It would never hear that the stack is stopping.
        if datapath.shared.lifecycle.phase() != Phase::Running {
            return Err(io::ErrorKind::NotConnected.into());
        }
        if self.sides.relay.is_none() {
            let relay = Relay::new(&datapath.shared.settings)?;
            self.watcher = Some(Watcher::start(&relay, datapath, |datapath, api| {
                let this: &mut Self = (api as &mut dyn Any).downcast_mut()?;
                let wait = this.run_relay();
                if datapath.holds_drain {
                    datapath.holds_drain = !this.sides.is_relay_drained();
                }
                wait
            })?);
            self.sides.relay = Some(Box::new(relay));
        }
        SockRef::from(&client).set_linger(None)?;
        self.sides.adopt(client, H::State::default()).map(drop)
    }

    fn stop(&mut self, conn: Option<Conn<'_>>) {
        if let Some(mut conn) = conn.filter(|conn| !conn.is_released()) {
            self.call(&mut conn, H::stopping);
        }
    }

    /// Calls the handler about one connection, which is reset if the handler panics.
    #[inline]
    fn call<R: Default>(
        &mut self,
        conn: &mut Conn<'_>,
        method: impl FnOnce(&mut H, &mut Connection<'_>, &mut H::State) -> R,
    ) -> R {
        let side = &mut self.sides.active;
        let state = side.states.of(conn.id());
        let mut connection = Connection::new(conn.reborrow(), &side.turn);
        catch_panic(|| method(&mut self.handler, &mut connection, state)).unwrap_or_else(|_| {
            self.panics += 1;
            connection.abort();
            R::default()
        })
    }
}

impl<H: Handler> Application for Dispatcher<H> {
    #[inline]
    fn connected(&mut self, conn: &mut Conn<'_>) {
        conn.accept();
        self.call(conn, H::connected);
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        self.call(conn, |handler, connection, state| {
            handler.data(connection, state, bytes).min(bytes.len())
        })
    }

    #[inline]
    fn prefetch(&self, index: usize) {
        self.sides.active.states.prefetch(index);
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.call(conn, H::end_of_stream);
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        self.call(conn, H::writable);
    }

    fn timer(&mut self, conn: &mut Conn<'_>) {
        self.call(conn, H::timer);
    }

    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason) {
        self.call(conn, |handler, connection, state| {
            handler.closed(connection, std::mem::take(state), from_close(reason));
        });
        conn.release();
    }
}

impl<H: Handler> Api for Dispatcher<H> {
    fn metrics(&self, metrics: &mut Metrics) {
        metrics.counter("worker", "panics", self.panics);
        self.handler.metrics(metrics);
    }

    fn draining(&mut self, datapath: &mut Datapath) {
        for id in datapath.engine.ids(0).collect::<Vec<_>>() {
            self.stop(datapath.connection(id));
        }
        self.stop_relayed();
        datapath.holds_drain = !self.sides.is_relay_drained();
    }

    fn serve_local(&mut self, datapath: &mut Datapath, _: ListenAddr, client: TcpStream) {
        if let Err(error) = self.adopt(datapath, client) {
            tracing::debug!(%error, "a client on this host is turned away");
        }
    }
}
