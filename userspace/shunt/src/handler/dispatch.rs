//! Runs a handler: the worker's loop, and the engine's callbacks with each connection's state.

use std::io;
use std::time::{Duration, Instant};

use shunt_tcp::{Application, CloseReason, Conn, ConnId};

use crate::errors::{catch_panic, from_close};
use crate::sharing::doorbell::WaitSet;
use crate::worker::{Core, Hosted};
use crate::{Connection, Handler, Metrics, Worker};

/// About what the kernel adds to a sleep, with its default timer slack.
const SLEEP_SLOP: Duration = Duration::from_micros(80);

/// Per-connection state, by the engine's dense index.
#[derive(Default)]
pub(crate) struct States<S>(Vec<S>);

impl<S: Default> States<S> {
    #[inline]
    pub(crate) fn of(&mut self, id: ConnId) -> &mut S {
        let index = id.index();
        if index >= self.0.len() {
            self.grow(index + 1);
        }
        &mut self.0[index]
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        self.0.resize_with(len, S::default);
    }
}

pub(crate) struct Dispatcher<H: Handler> {
    handler: H,
    states: States<H::State>,
    now: Instant,
    panics: u64,
}

/// A worker's whole life under the Handler API.
pub(crate) fn run<H: Handler>(
    mut core: Core,
    make_handler: &impl Fn(&mut Worker<'_, H>) -> H,
    ready: &dyn Fn(),
) -> io::Result<()> {
    for address in core.shared.settings.listen.clone() {
        core.listen(address, core.shared.settings.socket)?;
    }
    let mut states = States::default();
    let handler = make_handler(&mut Worker {
        core: &mut core,
        states: &mut states,
    });
    let mut dispatcher = Dispatcher {
        handler,
        states,
        now: core.clock.now,
        panics: 0,
    };
    let mut wait_set = WaitSet::new(core.doorbell(), core.queue_descriptors());
    ready();

    core.clock.read();
    loop {
        dispatcher.now = core.clock.now;
        if core.attend(&mut dispatcher).is_break() {
            return core.finish(&mut dispatcher);
        }
        core.receive(&mut dispatcher);
        if dispatcher
            .handler
            .deadline()
            .is_some_and(|at| at <= core.clock.now)
        {
            dispatcher.with_worker(&mut core, H::tick);
        }
        core.transmit(&mut dispatcher)?;
        match core.time_to_rest(dispatcher.handler.deadline(), SLEEP_SLOP) {
            Some(time) if core.fall_asleep() => core.wake_up(wait_set.wait(time)),
            _ => core.clock.read(),
        }
    }
}

impl<H: Handler> Dispatcher<H> {
    pub(crate) fn with_worker<R>(
        &mut self,
        core: &mut Core,
        code: impl FnOnce(&mut H, &mut Worker<'_, H>) -> R,
    ) -> R {
        let states = &mut self.states;
        code(&mut self.handler, &mut Worker { core, states })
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

impl<H: Handler> Hosted for Dispatcher<H> {
    fn metrics(&self, metrics: &mut Metrics) {
        metrics.counter("worker", "panics", self.panics);
        self.handler.metrics(metrics);
    }

    fn draining(&mut self, core: &mut Core) {
        for id in core.engine.ids(0).collect::<Vec<_>>() {
            if let Some(mut conn) = core.engine.connection(id, core.clock.engine_now)
                && !conn.is_released()
            {
                self.call(&mut conn, H::stopping);
            }
        }
    }
}
