//! A connection, from the process's side.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, fence};
use std::sync::{Arc, MutexGuard};

use libc::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP};

use super::endpoint::{Endpoint, Outbox};
use super::observer::{Change, Observer};
use crate::channel::{Block, Claim, Command, Cursor, Progress, Slot, StreamOptions};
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
        self.is_inherited() || self.cursor().claim == Claim::Relayed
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

    /// Bytes come first, then an error if there was one, and then the end of the stream for ever.
    /// `copy` is given the block, a position and a length.
    #[inline(always)]
    fn receive(
        &self,
        room: usize,
        peek: bool,
        mut copy: impl FnMut(Block, u32, usize),
    ) -> io::Result<usize> {
        let shared = self.shared();
        loop {
            let (cursor, progress) = (self.cursor(), self.progress());
            if self.is_inherited() || cursor.claim == Claim::Relayed {
                return failure(NEEDS_RELAY);
            }
            let held = progress.produced.wrapping_sub(cursor.consumed) as usize;
            if held == 0 {
                return self.at_end_of_bytes(progress);
            }
            let packed = shared.block.load(Acquire);
            let block = Block::unpack(packed);
            let len = held.min(room).min(block.size());
            copy(block, cursor.consumed, len);
            fence(Acquire);
            let after = Cursor {
                consumed: cursor
                    .consumed
                    .wrapping_add(if peek { 0 } else { len as u32 }),
                ..cursor
            };
            // The worker may have moved the bytes, or another thread may have read them.
            if shared.block.load(Relaxed) == packed
                && (shared.cursor)
                    .compare_exchange(cursor.pack(), after.pack(), AcqRel, Relaxed)
                    .is_ok()
            {
                fence(SeqCst);
                let is_polled = block.is_small() && shared.is_polled.load(Relaxed) != 0;
                if !is_polled || progress.has(Progress::MORE) {
                    self.report_read(progress, held - len, room, peek);
                }
                return Ok(len);
            }
        }
    }

    #[inline(never)]
    fn report_read(&self, progress: Progress, left: usize, room: usize, peek: bool) {
        let (slot, has_more) = (self.slot, progress.has(Progress::MORE));
        let is_due = match peek {
            true => left == 0 && has_more,
            false => left == 0 || has_more && left < room,
        };
        if is_due {
            let wanted = u32::try_from(room).unwrap_or(u32::MAX);
            let wanted = if peek { wanted } else { 0 };
            self.endpoint
                .send_quietly(Command::Consumed { slot, wanted });
            // The worker looks at the ring before it sleeps, so one of us sees the other.
            fence(SeqCst);
            if self.progress().has(Progress::MORE) {
                self.endpoint.ring();
            }
        }
    }

    fn at_end_of_bytes(&self, progress: Progress) -> io::Result<usize> {
        if progress.has(Progress::MORE) || !progress.has(Progress::PEER_CLOSED | Progress::ENDED) {
            return failure(libc::EAGAIN);
        }
        let error = (!progress.has(Progress::PEER_CLOSED)).then(|| self.take_error());
        error.flatten().map_or(Ok(0), Err)
    }

    /// Returns how many bytes it has initialised. With `peek`, they stay to be read again.
    #[inline]
    pub fn read(&self, into: &mut [MaybeUninit<u8>], peek: bool) -> io::Result<usize> {
        self.receive(into.len(), peek, |block, position, len| {
            (self.endpoint.region).read_block_uninit(block, position, &mut into[..len]);
        })
    }

    pub fn read_vectored(&self, into: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize> {
        let room = (into.iter()).fold(0, |room: usize, piece| room.saturating_add(piece.len()));
        self.receive(room, peek, |block, mut position, mut left| {
            for piece in into.iter_mut() {
                let len = left.min(piece.len());
                (self.endpoint.region).read_block(block, position, &mut piece[..len]);
                (position, left) = (position.wrapping_add(len as u32), left - len);
            }
        })
    }

    /// Takes what there is room for. After a short count or `EAGAIN`, the writer will be notified.
    #[inline]
    pub fn write(&self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        let wanted = (pieces.iter()).fold(0, |sum: usize, piece| sum.saturating_add(piece.len()));
        let (mut pieces, mut piece) = (pieces.iter(), &[][..]);
        self.write_with(wanted, |into| {
            let mut filled = 0;
            while filled < into.len() {
                if piece.is_empty() {
                    piece = pieces.next().ok_or(io::ErrorKind::UnexpectedEof)?;
                }
                let (now, later) = piece.split_at(piece.len().min(into.len() - filled));
                into[filled..][..now.len()].copy_from_slice(now);
                (filled, piece) = (filled + now.len(), later);
            }
            Ok(filled)
        })
    }

    /// Writes all of `bytes` as one command. If it cannot, it changes nothing and returns false.
    #[inline(always)]
    pub fn write_whole(&self, bytes: &[u8]) -> bool {
        if self.needs_relay() {
            return false;
        }
        let (region, mut outbox) = (&self.endpoint.region, self.endpoint.outbox());
        if !(self.can_send(self.progress())
            && bytes.len() <= self.credit()
            && outbox.overflow.is_empty()
            && outbox.ring.push_bytes(region, self.slot, bytes))
        {
            return false;
        }
        self.publish_written(outbox, bytes.len());
        self.endpoint.ring();
        true
    }

    #[inline(always)]
    fn publish_written(&self, outbox: MutexGuard<'_, Outbox>, len: usize) {
        let written = self.written.load(Relaxed).wrapping_add(len as u32);
        self.written.store(written, Relaxed);
        outbox.ring.publish_commands(&self.endpoint.region);
    }

    /// As [`write`](Self::write), for up to `wanted` bytes that `fill` puts straight into the ring.
    /// It is called until it fails or leaves its buffer short, while other writers wait.
    #[inline]
    pub fn write_with(
        &self,
        wanted: usize,
        mut fill: impl FnMut(&mut [u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        if self.needs_relay() {
            return failure(NEEDS_RELAY);
        }
        let (region, slot) = (&self.endpoint.region, self.slot);
        let (mut outbox, progress) = (self.endpoint.outbox(), self.progress());
        if !self.can_send(progress) {
            return self.take_error().map_or(failure(libc::EPIPE), Err);
        }
        let allowed = wanted.min(self.credit());
        let (mut total, mut ended) = (0, None);
        while total < allowed && outbox.overflow.is_empty() && ended.is_none() {
            let (start, room) = outbox.ring.payload_space(region, allowed - total);
            if room == 0 {
                break;
            }
            // SAFETY: the space is mapped, and ours while we hold the outbox's lock. The worker
            // never writes to the command ring.
            let filled = fill(unsafe { std::slice::from_raw_parts_mut(start, room) });
            let len = filled.as_ref().map_or(0, |len| room.min(*len));
            if len > 0 {
                let len = len as u32;
                outbox
                    .ring
                    .push_command(region, Command::Send { slot, len });
            }
            total += len;
            ended = (len < room).then_some(filled);
        }
        self.publish_written(outbox, total);
        let is_short = total < wanted && ended.is_none();
        if is_short {
            self.want_room();
        }
        self.endpoint.ring();
        match (total, ended) {
            (0, Some(outcome)) => outcome,
            (0, None) if is_short => failure(libc::EAGAIN),
            _ => Ok(total),
        }
    }

    #[inline]
    fn credit(&self) -> usize {
        let limit = self.shared().send_limit.load(Acquire);
        let credit = limit.wrapping_sub(self.written.load(Relaxed));
        credit.cast_signed().max(0) as usize
    }

    #[inline]
    fn can_send(&self, progress: Progress) -> bool {
        !self.is_shut_down.load(Relaxed) && !progress.has(Progress::ENDED | Progress::SHUT_DOWN)
    }

    fn want_room(&self) {
        if self.shared().wants_room.swap(1, AcqRel) == 0 {
            self.endpoint.send(Command::WantRoom { slot: self.slot });
        }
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
    #[inline(always)]
    pub fn poll(&self, events: i16) -> i16 {
        if self.needs_relay() {
            return events & (POLLIN | POLLOUT);
        }
        let (cursor, progress) = (self.cursor(), self.progress());
        let has_bytes = progress.produced != cursor.consumed;
        if progress.flags == Progress::CONNECTED && events & POLLOUT == 0 {
            return events & (POLLIN * i16::from(has_bytes));
        }
        self.poll_in_general(events, progress, has_bytes)
    }

    fn poll_in_general(&self, events: i16, progress: Progress, has_bytes: bool) -> i16 {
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

    fn has_room(&self, progress: Progress) -> bool {
        // The worker reports the end of the handshake in any case.
        if !progress.has(Progress::CONNECTED) || self.shared().wants_room.load(Acquire) != 0 {
            return false;
        }
        let has_room = self.credit() > 0;
        if !has_room {
            self.want_room();
        }
        has_room
    }

    /// The bytes that have arrived and have not been read: those that a read can have now, and
    /// those that still wait in the engine.
    pub fn unread(&self) -> (usize, usize) {
        let consumed = self.cursor().consumed;
        let held = self.progress().produced.wrapping_sub(consumed);
        (held as usize, self.shared().waiting.load(Relaxed) as usize)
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
