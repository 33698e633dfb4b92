//! Turns the engine's callbacks into wake-ups of the tasks that wait for them.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll, Waker};

use shunt_tcp::{Application, CloseReason, Conn, ConnId, ListenerId};
use tokio::sync::watch;

use crate::Metrics;
use crate::errors::from_close;
use crate::handler::states::States;
use crate::worker::{Api, Datapath};

/// A task's waker, kept after use: the same task usually waits again, and cloning costs atomics.
#[derive(Default)]
pub(super) struct Waiter {
    waker: Option<Waker>,
    waiting: bool,
}

impl Waiter {
    #[inline]
    pub(super) fn wait<T>(&mut self, context: &Context<'_>) -> Poll<T> {
        match &mut self.waker {
            Some(waker) => waker.clone_from(context.waker()),
            None => self.waker = Some(context.waker().clone()),
        }
        self.waiting = true;
        Poll::Pending
    }

    #[inline]
    fn wake(&mut self) {
        if std::mem::take(&mut self.waiting)
            && let Some(waker) = &self.waker
        {
            waker.wake_by_ref();
        }
    }
}

#[derive(Default)]
pub(super) struct StreamState {
    pub(super) reader: Waiter,
    pub(super) writer: Waiter,
    pub(super) connected: bool,
    pub(super) reset_on_drop: bool,
    error_reported: bool,
}

impl StreamState {
    /// Why the connection failed, the first time that this is asked, as with a kernel socket.
    pub(super) fn take_error(&mut self, reason: CloseReason) -> io::Result<()> {
        if std::mem::replace(&mut self.error_reported, true) {
            return Ok(());
        }
        from_close(reason)
    }
}

pub(super) struct Backlog {
    pub(super) listener: ListenerId,
    pub(super) ready: VecDeque<ConnId>,
    pub(super) acceptors: Vec<Waker>,
}

pub(super) struct Events {
    pub(super) streams: States<StreamState>,
    pub(super) backlogs: Vec<Backlog>,
    pub(super) panics: u64,
    stopping: watch::Sender<bool>,
}

impl Events {
    pub(super) fn new() -> Self {
        Self {
            streams: States::default(),
            backlogs: Vec::new(),
            panics: 0,
            stopping: watch::Sender::new(false),
        }
    }

    pub(super) fn stopping(&self) -> watch::Receiver<bool> {
        self.stopping.subscribe()
    }

    pub(super) fn backlog(&mut self, listener: ListenerId) -> Option<&mut Backlog> {
        self.backlogs
            .iter_mut()
            .find(|backlog| backlog.listener == listener)
    }
}

impl Backlog {
    /// Resets the connections that nobody accepted, as closing a kernel listener does.
    pub(super) fn abandon(self, datapath: &mut Datapath) {
        datapath.abort_all(self.ready);
    }
}

impl Application for Events {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        let stream = self.streams.of(conn.id());
        let Some(listener) = conn.listener() else {
            stream.connected = true;
            return stream.writer.wake();
        };
        *stream = StreamState {
            connected: true,
            ..StreamState::default()
        };
        match self.backlog(listener) {
            Some(backlog) => {
                backlog.ready.push_back(conn.id());
                backlog.acceptors.drain(..).for_each(Waker::wake);
            }
            None => conn.abort(),
        }
    }

    /// The bytes stay in the engine until they are read, which is what closes the peer's window.
    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, _: &[u8]) -> usize {
        self.streams.of(conn.id()).reader.wake();
        0
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.streams.of(conn.id()).reader.wake();
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        self.streams.of(conn.id()).writer.wake();
    }

    fn timer(&mut self, _: &mut Conn<'_>) {}

    fn closed(&mut self, conn: &mut Conn<'_>, _: CloseReason) {
        let stream = self.streams.of(conn.id());
        stream.reader.wake();
        stream.writer.wake();
    }
}

impl Api for Events {
    fn metrics(&self, metrics: &mut Metrics) {
        metrics.counter("worker", "panics", self.panics);
    }

    fn draining(&mut self, datapath: &mut Datapath) {
        self.backlogs
            .drain(..)
            .for_each(|backlog| backlog.abandon(datapath));
        self.stopping.send_replace(true);
    }
}
