//! Reading and writing a stream.

use std::ffi::c_int;
use std::io;
use std::mem::MaybeUninit;

use libc::{EAGAIN, MSG_DONTWAIT, MSG_PEEK, MSG_WAITALL, iovec};
use shunt_ipc::channel::Progress;
use shunt_ipc::client::NEEDS_RELAY;

use super::Process;
use super::call::Call;
use super::readiness::{READER, WRITER};
use super::sleep::Timeout;
use super::socket::Connection;
use crate::outcome::{Outcome, Stop, check, fail};
use crate::table::Id;

/// The most that Linux moves in one call.
const LONGEST: usize = 0x7fff_f000;
const LONGEST_DISCARD: usize = 1 << 20;

/// The program's buffers, as one run of bytes.
#[derive(Clone, Copy)]
struct Buffers<'a> {
    pieces: &'a [iovec],
    /// Of the first piece.
    used: usize,
}

impl<'a> Buffers<'a> {
    /// Also returns their length.
    #[inline]
    fn new(pieces: &'a [iovec]) -> Outcome<(Self, usize)> {
        let mut len = 0usize;
        for piece in pieces {
            if piece.iov_len.cast_signed() < 0 {
                return fail(libc::EINVAL);
            } else if piece.iov_base.is_null() && piece.iov_len > 0 {
                return fail(libc::EFAULT);
            }
            len = (len + piece.iov_len).min(LONGEST);
        }
        Ok((Self { pieces, used: 0 }, len))
    }

    /// The next bytes that lie together, up to `most`.
    #[inline]
    fn front(&mut self, most: usize) -> (*mut u8, usize) {
        while let [first, rest @ ..] = self.pieces {
            if self.used < first.iov_len {
                let start = first.iov_base.cast::<u8>().wrapping_add(self.used);
                return (start, most.min(first.iov_len - self.used));
            }
            (self.pieces, self.used) = (rest, 0);
        }
        (std::ptr::dangling_mut(), 0)
    }
}

/// Whether no buffer is empty or invalid, and no flag changes what is transferred.
#[inline(always)]
fn is_plain(pieces: &[iovec], flags: c_int) -> bool {
    let is_valid = |it: &iovec| (1..=LONGEST).contains(&it.iov_len) && !it.iov_base.is_null();
    flags & !(MSG_DONTWAIT | libc::MSG_NOSIGNAL) == 0 && pieces.iter().all(is_valid)
}

impl Process {
    /// The socket's connection, unless the kernel must do the call.
    #[inline(always)]
    pub(super) fn usable(&mut self, id: Id) -> Outcome<&mut Connection> {
        if self.sockets[id].connection()?.stream.needs_relay() {
            return self.leave_to_kernel(id);
        }
        self.sockets[id].connection()
    }
}

/// Reads the bytes that have arrived, or else the stream's end or error.
///
/// # Safety
/// The buffers have `room` bytes that may be written.
#[inline]
unsafe fn read(it: &Connection, into: &mut Buffers, room: usize, peek: bool) -> io::Result<usize> {
    let (start, len) = into.front(room);
    // SAFETY: the caller's promise.
    let piece = |start: *mut u8, len| unsafe { std::slice::from_raw_parts_mut(start, len) };
    if peek && len < room {
        let (mut rest, mut pieces) = (*into, Vec::new());
        while let (start, len @ 1..) = rest.front(room) {
            pieces.push(io::IoSliceMut::new(piece(start, len)));
            rest.used += len;
        }
        return it.stream.read_vectored(&mut pieces, true);
    }
    // SAFETY: the caller's promise.
    let first = unsafe { std::slice::from_raw_parts_mut(start.cast::<MaybeUninit<u8>>(), len) };
    let count = it.stream.read(first, peek)?;
    into.used += if peek { 0 } else { count };
    Ok(count)
}

impl Call {
    /// # Safety
    /// As for `recvmsg`.
    #[inline(always)]
    pub unsafe fn receive(&mut self, id: Id, pieces: &[iovec], flags: c_int) -> Outcome<usize> {
        let stream = &self.sockets[id].connection()?.stream;
        // Most reads are of one buffer, from an open connection whose bytes are all in the channel.
        if let [piece] = pieces
            && is_plain(pieces, flags)
            && stream.progress().flags == Progress::CONNECTED
        {
            // SAFETY: the caller's promise.
            let into =
                unsafe { std::slice::from_raw_parts_mut(piece.iov_base.cast(), piece.iov_len) };
            match stream.read(into, false).map_err(Stop::from) {
                Err(Stop::Failed(EAGAIN | NEEDS_RELAY)) => {}
                outcome => return outcome,
            }
        }
        // SAFETY: the caller's promise.
        unsafe { self.receive_in_general(id, pieces, flags) }
    }

    #[inline(never)]
    unsafe fn receive_in_general(
        &mut self,
        id: Id,
        pieces: &[iovec],
        flags: c_int,
    ) -> Outcome<usize> {
        if flags & (libc::MSG_OOB | libc::MSG_ERRQUEUE | libc::MSG_TRUNC) != 0 {
            self.usable(id)?;
            return match flags {
                _ if flags & libc::MSG_ERRQUEUE != 0 => fail(EAGAIN),
                _ if flags & libc::MSG_OOB != 0 => fail(libc::EINVAL),
                _ => self.discard(id, pieces, flags),
            };
        }
        let ((mut buffers, room), peek) = (Buffers::new(pieces)?, flags & MSG_PEEK != 0);
        let (mut total, mut timeout) = (0, None);
        let ending = loop {
            let connection = match self.usable(id) {
                Ok(connection) => connection,
                Err(stop) => break stop,
            };
            let (before, (held, _)) = (connection.stream.progress(), connection.stream.unread());
            let has_ended = before.has(Progress::PEER_CLOSED | Progress::ENDED);
            // An error is kept for the next call.
            if total == 0 || held > 0 {
                let wanted = if peek { room } else { room - total };
                // SAFETY: the caller's promise.
                match unsafe { read(connection, &mut buffers, wanted, peek) }.map_err(Stop::from) {
                    Ok(0) => return Ok(total),
                    Ok(count) if peek => total = count,
                    Ok(count) => total += count,
                    Err(Stop::Failed(EAGAIN)) => {}
                    Err(Stop::Failed(NEEDS_RELAY)) => continue,
                    Err(stop) => break stop,
                }
                if total == room && room > 0 {
                    return Ok(total);
                } else if !peek && total > 0 && connection.stream.unread().0 > 0 {
                    continue;
                }
            }
            let is_cut_short = has_ended || connection.is_read_shut;
            let may_block = !connection.is_nonblocking && flags & MSG_DONTWAIT == 0;
            let outcome = if is_cut_short && !peek && before.has(Progress::MORE) {
                // After a hang-up, programs take a short read for the end of the stream.
                self.await_worker(id)
            } else if is_cut_short && !before.has(Progress::MORE)
                || total > 0 && (flags & MSG_WAITALL == 0 || !may_block)
            {
                return Ok(total);
            } else if may_block {
                let limit = self.sockets[id].options.timeout(false);
                self.block((id, READER), -1, timeout.get_or_insert(Timeout::new(limit)))
            } else {
                self.refresh();
                fail(EAGAIN)
            };
            if let Err(stop) = outcome {
                break stop;
            }
        };
        if total > 0 { Ok(total) } else { Err(ending) }
    }

    /// `MSG_TRUNC` leaves the buffers alone, so they may be null. lighttpd uses it before each close.
    #[cold]
    fn discard(&mut self, id: Id, pieces: &[iovec], flags: c_int) -> Outcome<usize> {
        let len = (pieces.iter()).fold(0, |sum: usize, piece| sum.saturating_add(piece.iov_len));
        if len > LONGEST_DISCARD {
            return self.leave_to_kernel(id);
        }
        let mut scratch = Vec::<u8>::with_capacity(len);
        let piece = iovec {
            iov_base: scratch.as_mut_ptr().cast(),
            iov_len: len,
        };
        // SAFETY: the buffer has room for `len` bytes.
        unsafe { self.receive(id, &[piece], flags & !libc::MSG_TRUNC) }
    }

    /// # Safety
    /// As for `sendmsg`.
    #[inline(always)]
    pub unsafe fn send(&mut self, id: Id, pieces: &[iovec], flags: c_int) -> Outcome<usize> {
        // Most writes are short, and there is room for them.
        if is_plain(pieces, flags)
            && let Ok(connection) = self.sockets[id].connection()
            // SAFETY: an `IoSlice` has the layout of an `iovec`, and the caller promises the buffers.
            && let slices = unsafe { &*(std::ptr::from_ref(pieces) as *const [io::IoSlice<'_>]) }
            && let Some(len) = connection.stream.write_whole(slices)
        {
            return Ok(len);
        }
        // SAFETY: the caller's promise.
        unsafe { self.send_in_general(id, pieces, flags) }
    }

    #[inline(never)]
    unsafe fn send_in_general(&mut self, id: Id, pieces: &[iovec], flags: c_int) -> Outcome<usize> {
        let socket = &mut self.sockets[id];
        let is_special = flags & (libc::MSG_OOB | libc::MSG_FASTOPEN) != 0;
        if is_special && (socket.is_stream() || flags & libc::MSG_FASTOPEN != 0) {
            return self.leave_to_kernel(id);
        }
        socket.connection()?;
        if flags & libc::MSG_MORE != 0 && !socket.options.joins_writes {
            let before = socket.options;
            socket.options.joins_writes = true;
            self.send_options(id, &before)?;
        }
        let (mut buffers, len) = Buffers::new(pieces)?;
        self.write(id, len, flags, |into| {
            let mut filled = 0;
            while let (start, len @ 1..) = buffers.front(into.len() - filled) {
                // SAFETY: the caller's promise, and `into` has room for `len` more.
                unsafe { std::ptr::copy_nonoverlapping(start, into.as_mut_ptr().add(filled), len) };
                (filled, buffers.used) = (filled + len, buffers.used + len);
            }
            Ok(filled)
        })
    }

    /// As `sendfile`, which reads from the file's own position if there is no `offset`.
    pub fn send_file(
        &mut self,
        id: Id,
        file: c_int,
        offset: Option<&mut i64>,
        len: usize,
    ) -> Outcome<usize> {
        self.sockets[id].connection()?;
        // SAFETY: no pointer is passed.
        let seek = |to, from| check(unsafe { libc::lseek(file, to, from) });
        let start = (offset.as_deref()).map_or_else(|| seek(0, libc::SEEK_CUR), |it| Ok(*it));
        let (mut position, mut is_unusual) = (start.unwrap_or(-1), false);
        let outcome = self.write(id, len.min(LONGEST), 0, |into| {
            // SAFETY: the buffer has the length that we state.
            let count =
                unsafe { libc::pread(file, into.as_mut_ptr().cast(), into.len(), position) };
            is_unusual = count < 0;
            position += count.max(0) as i64;
            Ok(count.max(0) as usize)
        });
        match (outcome, offset) {
            (Ok(0), _) if is_unusual => return self.leave_to_kernel(id),
            (Ok(1..), Some(offset)) => *offset = position,
            (Ok(1..), None) => drop(seek(position, libc::SEEK_SET)),
            _ => {}
        }
        outcome
    }

    /// Writes `len` bytes from `fill`, or fewer if that leaves its buffer short.
    #[inline]
    fn write(
        &mut self,
        id: Id,
        len: usize,
        flags: c_int,
        mut fill: impl FnMut(&mut [u8]) -> io::Result<usize>,
    ) -> Outcome<usize> {
        let (mut total, mut timeout, mut is_exhausted) = (0, None, false);
        let ending = loop {
            let connection = match self.usable(id) {
                Ok(connection) => connection,
                Err(stop) => break stop,
            };
            // An error is kept for the next call.
            if total > 0 && connection.stream.progress().has(Progress::ENDED) {
                return Ok(total);
            }
            let outcome = connection.stream.write_with(len - total, |into| {
                fill(into).inspect(|count| is_exhausted = *count < into.len())
            });
            match outcome.map_err(Stop::from) {
                Ok(count) if total + count == len || is_exhausted => return Ok(total + count),
                Ok(count) => total += count,
                Err(Stop::Failed(EAGAIN)) => {}
                Err(Stop::Failed(NEEDS_RELAY)) => continue,
                Err(stop) => break stop,
            }
            if connection.is_nonblocking || flags & MSG_DONTWAIT != 0 {
                self.refresh();
                break Stop::Failed(EAGAIN);
            }
            let limit = self.sockets[id].options.timeout(true);
            let timeout = timeout.get_or_insert(Timeout::new(limit));
            if let Err(stop) = self.block((id, WRITER), -1, timeout) {
                break stop;
            }
        };
        if total > 0 {
            return Ok(total);
        } else if ending == Stop::Failed(libc::EPIPE) && flags & libc::MSG_NOSIGNAL == 0 {
            // SAFETY: no pointer is passed.
            unsafe { libc::raise(libc::SIGPIPE) };
        }
        Err(ending)
    }
}
