//! A connection of the stack, from a task's side.
//!
//! On its worker's thread it reads and writes the engine's buffers. From its first use on any other
//! thread, it has a pipe to them instead.

use std::future::poll_fn;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Waker};
use std::thread;

use shunt_host::zone;
use shunt_runtime::worker::Datapath;
use shunt_tcp::{CloseReason, Conn, ConnId, SocketOptions};
use shunt_wire::FlowKey;
use tokio::io::{Interest, ReadBuf, Ready};
use tokio::sync::oneshot;

use super::backlog::stack_ended;
use super::end::End;
use super::events::{Events, StreamState};
use super::pipe::{Buffers, CloseMode, Pipe, Pump};
use super::worker_ref::WorkerRef;
use crate::Status;

pub(super) struct StackStream {
    worker: WorkerRef,
    id: ConnId,
    pipe: OnceLock<Arc<Pipe>>,
    /// These are kept here so that no thread needs to ask the worker for them.
    flow: FlowKey,
    pub(super) nodelay: AtomicBool,
    pub(super) ttl: AtomicU8,
    pub(super) zero_linger: AtomicBool,
}

/// Runs the same code on either kind of [`End`].
macro_rules! on_end {
    ($stream:expr, |$end:ident| $code:expr) => {
        match $stream.direct(|$end| Some($code)) {
            Some(result) => result,
            None => $stream.piped(|$end| $code),
        }
    };
}

impl StackStream {
    pub(super) fn new(
        worker: WorkerRef,
        id: ConnId,
        flow: FlowKey,
        pipe: Option<Arc<Pipe>>,
        options: &SocketOptions,
    ) -> Self {
        Self {
            worker,
            id,
            pipe: pipe.map_or_else(OnceLock::new, OnceLock::from),
            flow,
            nodelay: options.nodelay.into(),
            ttl: options.hop_limit.unwrap_or(0).into(),
            zero_linger: false.into(),
        }
    }

    /// `None` if `address` is not reached through the interface.
    pub(super) async fn connect(
        worker: WorkerRef,
        address: SocketAddr,
        options: SocketOptions,
    ) -> io::Result<Option<Self>> {
        let ((reply, answer), owner) = (oneshot::channel(), worker.clone());
        let open = move |datapath: &mut Datapath, events: &mut Events, source| {
            if events.drain.is_exiting {
                return;
            }
            let stream = datapath
                .connect_from(&source, address, &options)
                .and_then(|id| {
                    *events.streams.of(id) = StreamState::default();
                    let conn = datapath.connection(id).ok_or_else(stack_ended)?;
                    Ok(Self::new(owner, id, *conn.flow(), None, &options))
                });
            // If the caller has given up, this drops the stream.
            drop(reply.send(stream));
        };
        let later = worker.clone();
        worker.send(move |datapath, events| {
            if let Some(source) = datapath.known_source(address) {
                return open(datapath, events, source);
            }
            datapath.look_up_source(address, move |source| {
                later.send(move |datapath, events| open(datapath, events, source));
            });
        });
        let stream = match answer.await.map_err(|_| stack_ended())? {
            Err(error) if error.kind() == io::ErrorKind::NetworkUnreachable => return Ok(None),
            stream => stream?,
        };
        poll_fn(|context| on_end!(stream, |end| end.poll_connected(context.waker()))).await?;
        Ok(Some(stream))
    }

    #[inline]
    fn direct<R>(&self, code: impl FnOnce(&mut Direct<'_>) -> Option<R>) -> Option<R> {
        if self.pipe.get().is_some() {
            return None;
        }
        self.worker.with_local(|local| {
            let conn = local.datapath.connection(self.id)?;
            let state = local.events.streams.of(self.id);
            code(&mut Direct { conn, state })
        })
    }

    #[inline(never)]
    fn piped<R>(&self, code: impl FnOnce(&mut Buffers) -> R) -> R {
        let mut is_new = false;
        let pipe = self.pipe.get_or_init(|| {
            is_new = true;
            Arc::default()
        });
        if is_new {
            let pump = Pump::new(Arc::clone(pipe), self.id);
            (self.worker).send(move |datapath, events| events.attach(datapath, pump));
        }
        let (result, needs_worker) = pipe.with(code);
        if needs_worker {
            self.worker.call_pump(self.id);
        }
        result
    }

    #[inline]
    pub(super) fn read(
        &self,
        waker: Option<&Waker>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        on_end!(self, |end| end.read(waker, buffer))
    }

    pub(super) fn read_vectored(&self, buffers: &mut [IoSliceMut<'_>]) -> Poll<io::Result<usize>> {
        on_end!(self, |end| end.read_vectored(buffers))
    }

    #[inline]
    pub(super) fn write(
        &self,
        waker: Option<&Waker>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_end!(self, |end| end.write(waker, pieces))
    }

    /// Several tasks may wait in this and in [`ready`](Self::ready) at once, which takes a pipe.
    pub(super) fn peek(&self, waker: &Waker, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        let direct = self.direct(|end| {
            let is_taken = end.state.reader.holds_other_than(waker);
            (!is_taken).then(|| end.peek(Some(waker), buffer))
        });
        direct.unwrap_or_else(|| self.piped(|end| end.peek(Some(waker), buffer)))
    }

    pub(super) fn ready(&self, waker: &Waker, interest: Interest) -> Poll<Ready> {
        let direct = self.direct(|end| {
            let (reads, writes) = (interest != Interest::WRITABLE, interest.is_writable());
            let is_taken = reads && end.state.reader.holds_other_than(waker)
                || writes && end.state.writer.holds_other_than(waker);
            (!is_taken).then(|| end.poll_ready(waker, interest))
        });
        direct.unwrap_or_else(|| self.piped(|end| end.poll_ready(waker, interest)))
    }

    pub(super) fn shutdown(&self) {
        on_end!(self, |end| end.shutdown());
    }

    pub(super) fn take_error(&self) -> Option<io::Error> {
        on_end!(self, |end| end.take_error().err())
    }

    pub(super) fn local_addr(&self) -> SocketAddr {
        zone::on_link(self.flow.local_addr(), self.worker.zone())
    }

    pub(super) fn peer_addr(&self) -> SocketAddr {
        zone::on_link(self.flow.remote_addr(), self.worker.zone())
    }

    pub(super) fn ttl_in_force(&self) -> u32 {
        self.worker.ttl(self.ttl.load(Relaxed), !self.flow.is_v4())
    }

    pub(super) fn status(&self) -> io::Result<Status> {
        let id = self.id;
        let status = (self.worker).ask(move |datapath, _| datapath.engine.status(id))?;
        let mut status = Status::new(&status.ok_or(io::ErrorKind::ConnectionAborted)?);
        if self.pipe.get().is_some() {
            self.piped(|buffers| buffers.add_to(&mut status));
        }
        Ok(status)
    }

    #[inline]
    pub(super) fn configure(&self, change: impl FnOnce(&mut Conn<'_>) + Send + 'static) {
        let id = self.id;
        self.worker.send(move |datapath, _| {
            if let Some(mut conn) = datapath.connection(id) {
                change(&mut conn);
            }
        });
    }

    pub(super) fn change_options(&self, change: impl FnOnce(&mut SocketOptions) + Send + 'static) {
        self.configure(|conn| {
            let mut options = conn.options();
            change(&mut options);
            conn.set_options(options);
        });
    }
}

impl Drop for StackStream {
    fn drop(&mut self) {
        let panicking = thread::panicking();
        if panicking {
            self.worker.send(|_, events| events.panics += 1);
        }
        let reset = panicking || self.zero_linger.load(Relaxed);
        if self.pipe.get().is_some() {
            let close_mode = if reset {
                CloseMode::Reset
            } else {
                CloseMode::Close
            };
            return self.piped(|buffers| buffers.close(close_mode));
        }
        let id = self.id;
        self.worker.send(move |datapath, events| {
            if let Some(mut conn) = datapath.connection(id) {
                *events.streams.of(id) = StreamState::default();
                if reset { conn.abort() } else { conn.release() }
            }
        });
    }
}

struct Direct<'a> {
    conn: Conn<'a>,
    state: &'a mut StreamState,
}

impl End for Direct<'_> {
    fn is_connected(&self) -> bool {
        self.state.connected
    }

    #[inline]
    fn close_reason(&self) -> Option<CloseReason> {
        self.conn.close_reason()
    }

    #[inline]
    fn peer_closed(&self) -> bool {
        self.conn.peer_closed()
    }

    #[inline]
    fn error_reported(&mut self) -> &mut bool {
        &mut self.state.error_reported
    }

    #[inline]
    fn unread(&mut self, _: usize) -> &[u8] {
        self.conn.unread()
    }

    #[inline]
    fn has_more(&self) -> bool {
        false
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        self.conn.consume(len);
    }

    #[inline]
    fn wait_to_read(&mut self, waker: &Waker) {
        self.state.reader.wait(waker);
    }

    #[inline]
    fn send(&mut self, bytes: &[u8]) -> Option<usize> {
        self.conn.send(bytes).ok()
    }

    fn has_room(&mut self) -> bool {
        let has_room = self.conn.send_room() > 0;
        if !has_room {
            self.conn.want_writable();
        }
        has_room
    }

    fn shutdown(&mut self) {
        self.conn.shutdown();
        self.state.writer.wake();
    }

    #[inline]
    fn wait_to_write(&mut self, waker: &Waker) {
        self.state.writer.wait(waker);
    }
}
