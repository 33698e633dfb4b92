//! Runs a handler: the worker's loop, and the engine's callbacks with each connection's state.

use std::io;
use std::time::{Duration, Instant};

use shunt_tcp::{Application, CloseReason, Conn};

use super::states::States;
use crate::errors::{catch_panic, from_close};
use crate::worker::{Api, Datapath};
use crate::{Connection, Handler, Metrics, Worker};

/// About what the kernel adds to a sleep, with its default timer slack.
const SLEEP_SLOP: Duration = Duration::from_micros(80);

pub(crate) struct Dispatcher<H: Handler> {
    handler: H,
    states: States<H::State>,
    now: Instant,
    panics: u64,
}

/// A worker's whole life under the Handler API.
pub(crate) fn run<H: Handler>(
    mut datapath: Datapath,
    make_handler: &impl Fn(&mut Worker<'_, H>) -> H,
    ready: &dyn Fn(),
) -> io::Result<()> {
    for address in datapath.shared.settings.listen.clone() {
        datapath.listen(address, datapath.shared.settings.socket)?;
    }
    let mut states = States::default();
    let handler = make_handler(&mut Worker {
        datapath: &mut datapath,
        states: &mut states,
    });
    let mut dispatcher = Dispatcher {
        handler,
        states,
        now: datapath.clock.now,
        panics: 0,
    };
    ready();

    datapath.clock.read();
    loop {
        dispatcher.now = datapath.clock.now;
        if datapath.attend(&mut dispatcher).is_break() {
            return datapath.finish(&mut dispatcher);
        }
        datapath.receive(&mut dispatcher);
        if dispatcher
            .handler
            .deadline()
            .is_some_and(|at| at <= datapath.clock.now)
        {
            dispatcher.with_worker(&mut datapath, H::tick);
        }
        datapath.transmit(&mut dispatcher)?;
        match datapath.time_to_sleep(dispatcher.handler.deadline(), SLEEP_SLOP) {
            Some(time) if datapath.fall_asleep() => datapath.sleep(time),
            _ => datapath.clock.read(),
        }
    }
}

impl<H: Handler> Dispatcher<H> {
    pub(crate) fn with_worker<R>(
        &mut self,
        datapath: &mut Datapath,
        code: impl FnOnce(&mut H, &mut Worker<'_, H>) -> R,
    ) -> R {
        let states = &mut self.states;
        code(&mut self.handler, &mut Worker { datapath, states })
    }

    /// Calls the handler about one connection, which is reset if the handler panics.
    #[inline]
    fn call<R: Default>(
        &mut self,
        conn: &mut Conn<'_>,
        method: impl FnOnce(&mut H, &mut Connection<'_>, &mut H::State) -> R,
    ) -> R {
        let state = self.states.of(conn.id());
        let mut connection = Connection::new(conn.reborrow(), self.now);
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
            if let Some(mut conn) = datapath.engine.connection(id, datapath.clock.engine_now)
                && !conn.is_released()
            {
                self.call(&mut conn, H::stopping);
            }
        }
    }
}
