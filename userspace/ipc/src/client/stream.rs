//! A connection, from the process's side.

mod reading;
mod writing;

use std::io;
use std::net::SocketAddr;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU32};

use libc::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP};

use super::endpoint::Endpoint;
use super::observer::{Change, Observer};
use crate::channel::{Claim, Command, Cursor, Progress, Slot, StreamOptions};
use crate::control::StreamId;

/// The error number of a stream that this process inherited, or that another process has had
/// relayed. [`Client::relay`](super::Client::relay) gives the kernel socket to use instead.
pub const NEEDS_RELAY: i32 = libc::EREMOTE;

/// Dropping it closes the connection, as `close` does.
pub struct Stream<O: Observer> {
    pub(super) endpoint: Arc<Endpoint<O>>,
    slot: u32,
    shared: SlotAddress,
    serial: u32,
    local: SocketAddr,
    peer: SocketAddr,
    /// Changed only under the outbox's lock.
    written: AtomicU32,
    is_shut_down: AtomicBool,
    error_reported: AtomicBool,
}

/// Where a stream's slot is in its endpoint's mapping, which every call needs several times.
struct SlotAddress(NonNull<Slot>);

// SAFETY: a slot has only atomics.
unsafe impl Send for SlotAddress {}
// SAFETY: as above.
unsafe impl Sync for SlotAddress {}

fn failure<T>(number: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(number))
}

impl<O: Observer> Stream<O> {
    /// For a slot that the worker has opened, or an offer that has been claimed.
    pub fn new(endpoint: Arc<Endpoint<O>>, slot: u32, local: SocketAddr, peer: SocketAddr) -> Self {
        let shared = endpoint.region.slot(slot);
        (shared.forks_before).store(endpoint.identity.forks.load(Relaxed), Relaxed);
        Self {
            serial: Cursor::unpack(shared.cursor.load(Acquire)).serial,
            slot,
            shared: SlotAddress(shared.into()),
            local: endpoint.with_zone(local),
            peer: endpoint.with_zone(peer),
            endpoint,
            written: 0.into(),
            is_shut_down: false.into(),
            error_reported: false.into(),
        }
    }

    /// IPv4 addresses are never mapped into IPv6.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    pub fn peer_addr(&self) -> SocketAddr {
        self.peer
    }

    /// Register with it first and then try the call again, or a change may be missed.
    #[inline]
    pub fn observer(&self) -> &O {
        self.endpoint.observers.of(self.slot)
    }

    pub(super) fn id(&self) -> StreamId {
        StreamId {
            session: self.endpoint.identity.session,
            worker: self.endpoint.identity.worker,
            slot: self.slot,
            serial: self.serial,
        }
    }

    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.endpoint.is_inherited.load(Relaxed)
    }

    /// See [`NEEDS_RELAY`].
    #[inline]
    pub fn needs_relay(&self) -> bool {
        self.needs_relay_at(self.cursor())
    }

    /// For a caller that has already read the cursor.
    #[inline(always)]
    fn needs_relay_at(&self, cursor: Cursor) -> bool {
        self.is_inherited() || cursor.claim == Claim::Relayed
    }

    #[inline]
    fn shared(&self) -> &Slot {
        // SAFETY: the endpoint keeps the mapping for as long as the stream lives.
        unsafe { self.shared.0.as_ref() }
    }

    #[inline]
    fn cursor(&self) -> Cursor {
        Cursor::unpack(self.shared().cursor.load(Acquire))
    }

    /// What the worker has published, or what follows from the worker's end.
    #[inline]
    pub fn progress(&self) -> Progress {
        let has_ended = self.endpoint.has_ended();
        let mut progress = Progress::unpack(self.shared().progress.load(Acquire));
        if has_ended {
            // Bytes that are lost with the engine must not look like the end of the stream.
            if progress.has(Progress::MORE) {
                progress.flags &= !(Progress::MORE | Progress::PEER_CLOSED | Progress::ENDED);
            }
            if !progress.has(Progress::ENDED) {
                progress.flags |= Progress::ENDED;
                progress.error = libc::ECONNABORTED as u16;
            }
        }
        progress
    }

    /// Why the connection failed, the first time that this is asked. As on Linux, a reset after the
    /// peer's FIN is a broken pipe.
    pub fn take_error(&self) -> Option<io::Error> {
        let progress = self.progress();
        let error = match progress.error.into() {
            libc::ECONNRESET if progress.has(Progress::PEER_CLOSED) => libc::EPIPE,
            error => error,
        };
        (error != 0 && !self.error_reported.swap(true, Relaxed))
            .then(|| io::Error::from_raw_os_error(error))
    }

    /// What `poll` would report for a kernel socket. If `events` has `POLLOUT` and the result does
    /// not, the writer will be notified. A stream that [needs a relay](NEEDS_RELAY) is ready.
    pub fn poll(&self, events: i16) -> i16 {
        if self.needs_relay() {
            return events & (POLLIN | POLLOUT);
        }
        let (cursor, progress) = (self.cursor(), self.progress());
        let has_bytes = progress.produced != cursor.consumed;
        // An end is shown only while a read would succeed, or its reader would spin.
        let has_end = progress.has(Progress::PEER_CLOSED | Progress::ENDED)
            && (has_bytes || !progress.has(Progress::MORE));
        let can_send = self.can_send(progress);
        let is_writable = events & POLLOUT != 0 && (!can_send || self.has_room(progress));
        let has_error = progress.error != 0 && !self.error_reported.load(Relaxed);
        let flag = |holds, flag| if holds { flag } else { 0 };
        let asked = flag(has_bytes || has_end, POLLIN) | flag(has_end, POLLRDHUP);
        asked & events
            | flag(is_writable, POLLOUT)
            | flag(has_end && !can_send, POLLHUP)
            | flag(has_error, POLLERR)
    }

    fn command(&self, command: Command) {
        if !self.is_inherited() {
            self.endpoint.send(command);
        }
    }

    /// Sends a FIN after what has been written.
    pub fn shutdown(&self) {
        if !self.is_shut_down.swap(true, Relaxed) {
            self.command(Command::Shutdown { slot: self.slot });
            self.observer().notify(Change::BOTH);
        }
    }

    pub fn is_shut_down(&self) -> bool {
        self.is_shut_down.load(Relaxed)
    }

    /// Resets the connection now.
    pub fn abort(&self) {
        self.command(Command::Abort { slot: self.slot });
    }

    pub fn set_options(&self, options: StreamOptions) {
        let slot = self.slot;
        self.command(Command::SetOptions { slot, options });
    }

    /// Whether closing the stream resets the connection.
    pub fn set_zero_linger(&self, on: bool) {
        if !self.is_inherited() {
            self.shared().zero_linger.store(on.into(), Relaxed);
        }
    }

    /// For a stream whose error has been reported by other means.
    pub fn forget_error(&self) {
        self.error_reported.store(true, Relaxed);
    }

    /// Takes the connection out of its backlog. It has the default options until then.
    pub fn confirm_accept(&self, options: StreamOptions) {
        let slot = self.slot;
        if options != StreamOptions::default() {
            (self.endpoint).send_quietly(Command::SetOptions { slot, options });
        }
        self.endpoint.send(Command::Accept { slot });
    }
}

impl<O: Observer> Drop for Stream<O> {
    fn drop(&mut self) {
        if !self.is_inherited() {
            self.observer().reset();
            let (slot, forks) = (self.slot, self.endpoint.identity.forks.load(Relaxed));
            self.endpoint.send(Command::Close { slot, forks });
        }
    }
}
