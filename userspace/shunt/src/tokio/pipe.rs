//! The buffers between a worker and a stream that is used on another thread.
//!
//! Tasks take the lock. The worker only tries it, between batches of packets, and if a task has it
//! the worker goes on: that task then calls it back.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::task::Waker;
use std::time::Duration;

use shunt_runtime::shared::lock;
use shunt_tcp::{CloseReason, Conn, ConnId};

use super::end::End;
use super::wakers::Wakers;
use crate::Status;

/// Read-ahead grows only as the application reads, so a peer alone cannot fill a large pipe.
const FIRST_READ_AHEAD: usize = 4 << 10;
const MOST_READ_AHEAD: usize = 64 << 10;
const MOST_OUTGOING: usize = 128 << 10;
/// Less room than this is not worth waking a writer for.
const LEAST_ROOM: usize = 1 << 10;
/// An empty buffer that is larger than this is freed, so that idle connections stay cheap.
const KEPT_CAPACITY: usize = 2 << 10;
/// How long a dropped stream's last bytes may wait for room in the engine.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum CloseMode {
    Close,
    Reset,
}

#[derive(Default)]
pub(super) struct Pipe {
    buffers: Mutex<Buffers>,
    /// The worker found the lock taken.
    missed: AtomicBool,
}

#[derive(Default)]
pub(super) struct Buffers {
    incoming: Vec<u8>,
    consumed: usize,
    read_ahead: usize,
    /// The engine holds bytes that are not in `incoming`.
    more: bool,
    outgoing: Vec<u8>,
    /// What the engine's send buffer can take beyond `outgoing`.
    room: usize,
    connected: bool,
    peer_closed: bool,
    close_reason: Option<CloseReason>,
    error_reported: bool,
    shut_down: bool,
    close_mode: Option<CloseMode>,
    readers: Wakers,
    writers: Wakers,
    /// There is something for the worker to do, and whether it has been told.
    needs_worker: bool,
    worker_called: bool,
}

impl Pipe {
    /// A task's access. Also says whether the task must call the worker.
    pub(super) fn with<R>(&self, code: impl FnOnce(&mut Buffers) -> R) -> (R, bool) {
        let mut buffers = lock(&self.buffers);
        let result = code(&mut buffers);
        let call = buffers.needs_worker && !std::mem::replace(&mut buffers.worker_called, true);
        drop(buffers);
        // With the fence in `try_lock`: the worker gets the lock, or we see that it did not.
        fence(Ordering::SeqCst);
        let missed =
            self.missed.load(Ordering::Relaxed) && self.missed.swap(false, Ordering::Relaxed);
        (result, call || missed)
    }

    fn try_lock(&self) -> Option<MutexGuard<'_, Buffers>> {
        let attempt = || match self.buffers.try_lock() {
            Ok(buffers) => Some(buffers),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        };
        attempt().or_else(|| {
            self.missed.store(true, Ordering::Relaxed);
            fence(Ordering::SeqCst);
            attempt()
        })
    }
}

/// The worker's hold on a pipe. Dropping it fails the stream, unless the connection has ended.
pub(super) struct Pump {
    pipe: Arc<Pipe>,
    pub(super) id: ConnId,
    /// The stack is ending, and closes the connection as if the stream had been dropped.
    pub(super) closing: bool,
    pub(super) error_reported: bool,
    severed: bool,
}

impl Pump {
    pub(super) fn new(pipe: Arc<Pipe>, id: ConnId) -> Self {
        Self {
            pipe,
            id,
            closing: false,
            error_reported: false,
            severed: false,
        }
    }

    /// Moves bytes and news both ways. Breaks once the connection has been given up.
    pub(super) fn run(
        &mut self,
        conn: &mut Conn<'_>,
        connected: bool,
        to_wake: &mut Wakers,
    ) -> ControlFlow<()> {
        let Some(mut buffers) = self.pipe.try_lock() else {
            return ControlFlow::Continue(());
        };
        (buffers.needs_worker, buffers.worker_called) = (false, false);
        buffers.connected = connected;
        buffers.error_reported |= self.error_reported;
        buffers.close_reason = conn.close_reason();
        buffers.give_outgoing(conn);
        let close_mode = buffers
            .close_mode
            .or(self.closing.then_some(CloseMode::Close));
        match close_mode {
            None => {
                buffers.take_incoming(conn);
                buffers.find_ready_tasks(to_wake);
                return ControlFlow::Continue(());
            }
            Some(CloseMode::Close) if buffers.incoming.is_empty() => {
                if !buffers.outgoing.is_empty() {
                    conn.set_timer(Some(conn.now() + ORPHAN_TIMEOUT));
                    return ControlFlow::Continue(());
                }
                conn.release();
            }
            // As with a kernel socket, the peer must learn that its bytes were never read.
            Some(_) => conn.abort(),
        }
        buffers.sever(to_wake);
        self.severed = true;
        ControlFlow::Break(())
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        if !self.severed {
            let mut to_wake = Wakers::default();
            lock(&self.pipe.buffers).sever(&mut to_wake);
            to_wake.wake();
        }
    }
}

impl Buffers {
    pub(super) fn close(&mut self, close_mode: CloseMode) {
        self.close_mode = Some(close_mode);
        self.needs_worker = true;
    }

    pub(super) fn add_to(&self, status: &mut Status) {
        status.unread_bytes += self.incoming.len() - self.consumed;
        status.unacknowledged_bytes += self.outgoing.len();
    }

    fn give_outgoing(&mut self, conn: &mut Conn<'_>) {
        if !self.outgoing.is_empty() {
            match conn.send(&self.outgoing) {
                Ok(taken) if taken < self.outgoing.len() => drop(self.outgoing.drain(..taken)),
                _ => empty(&mut self.outgoing),
            }
        }
        self.room = 0;
        if !self.outgoing.is_empty() {
            return;
        }
        if self.shut_down {
            return conn.shutdown();
        }
        match conn.send_room() {
            room @ LEAST_ROOM.. => self.room = room.min(MOST_OUTGOING),
            // It may have been shut down before there was a pipe.
            _ if conn.send(&[]).is_err() => self.shut_down = true,
            _ => conn.want_writable(),
        }
    }

    fn take_incoming(&mut self, conn: &mut Conn<'_>) {
        let unread = conn.unread();
        let len = unread.len().min(self.space());
        self.more = len < unread.len();
        self.peer_closed = conn.peer_closed();
        if len > 0 {
            self.incoming.drain(..std::mem::take(&mut self.consumed));
            self.incoming.extend_from_slice(&unread[..len]);
            conn.consume(len);
        }
    }

    fn space(&self) -> usize {
        let held = self.incoming.len() - self.consumed;
        self.read_ahead.max(FIRST_READ_AHEAD).saturating_sub(held)
    }

    fn find_ready_tasks(&mut self, to_wake: &mut Wakers) {
        if !self.incoming.is_empty() || self.is_read_closed() {
            to_wake.take_from(&mut self.readers);
        }
        if self.connected && self.room > 0 || !self.can_send() {
            to_wake.take_from(&mut self.writers);
        }
    }

    fn can_send(&self) -> bool {
        !self.shut_down && self.close_reason.is_none()
    }

    fn sever(&mut self, to_wake: &mut Wakers) {
        // Bytes that are lost with the engine must not look like the end of the stream.
        if std::mem::take(&mut self.more) {
            self.peer_closed = false;
            self.close_reason = None;
        }
        self.close_reason.get_or_insert(CloseReason::Aborted);
        self.find_ready_tasks(to_wake);
    }
}

fn empty(buffer: &mut Vec<u8>) {
    buffer.clear();
    if buffer.capacity() > KEPT_CAPACITY {
        *buffer = Vec::new();
    }
}

impl End for Buffers {
    fn is_connected(&self) -> bool {
        self.connected
    }

    fn close_reason(&self) -> Option<CloseReason> {
        self.close_reason
    }

    fn peer_closed(&self) -> bool {
        self.peer_closed
    }

    fn error_reported(&mut self) -> &mut bool {
        &mut self.error_reported
    }

    fn unread(&mut self, wanted: usize) -> &[u8] {
        // A reader that only peeks must come to see as much as it asks for.
        if self.more && wanted > self.incoming.len() - self.consumed {
            self.read_ahead = self.read_ahead.max(wanted.min(MOST_READ_AHEAD));
            self.needs_worker |= self.space() > 0;
        }
        &self.incoming[self.consumed..]
    }

    fn has_more(&self) -> bool {
        self.more
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
        let left = self.incoming.len() - self.consumed;
        if self.more && left <= self.space() {
            self.read_ahead = (2 * self.read_ahead.max(FIRST_READ_AHEAD)).min(MOST_READ_AHEAD);
            self.needs_worker = true;
        }
        if left == 0 {
            self.consumed = 0;
            match self.more {
                true => self.incoming.clear(),
                false => empty(&mut self.incoming),
            }
        }
    }

    fn wait_to_read(&mut self, waker: &Waker) {
        self.readers.add(waker);
    }

    fn send(&mut self, bytes: &[u8]) -> Option<usize> {
        let len = self.can_send().then(|| bytes.len().min(self.room))?;
        self.outgoing.extend_from_slice(&bytes[..len]);
        self.room -= len;
        self.needs_worker |= len > 0;
        Some(len)
    }

    fn has_room(&mut self) -> bool {
        self.room > 0
    }

    fn shutdown(&mut self) {
        (self.shut_down, self.needs_worker) = (true, true);
    }

    fn wait_to_write(&mut self, waker: &Waker) {
        self.writers.add(waker);
    }
}
