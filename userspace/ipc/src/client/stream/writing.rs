//! Writes into the command ring, as far as the worker's credit allows.

use std::io::{self, IoSlice};
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::{NEEDS_RELAY, Observer, Stream, failure};
use crate::channel::{Command, Progress, total_len};
use crate::client::endpoint::Outbox;

impl<O: Observer> Stream<O> {
    /// Takes what there is room for. After a short count or `EAGAIN`, the writer will be notified.
    #[inline]
    pub fn write(&self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        if let Some(len) = self.write_whole(pieces) {
            return Ok(len);
        }
        let wanted = total_len(pieces);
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

    /// Writes all of `pieces` as one command and returns their length, or else changes nothing.
    #[inline(always)]
    pub fn write_whole(&self, pieces: &[IoSlice<'_>]) -> Option<usize> {
        if self.needs_relay() {
            return None;
        }
        let (region, mut outbox) = (&self.endpoint.region, self.endpoint.outbox());
        if !self.can_send(self.progress()) || !outbox.overflow.is_empty() {
            return None;
        }
        let len = (outbox.ring).push_bytes(region, self.slot, pieces, self.credit())?;
        self.publish_written(outbox, len);
        self.endpoint.ring();
        Some(len)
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
    pub(super) fn can_send(&self, progress: Progress) -> bool {
        !self.is_shut_down.load(Relaxed) && !progress.has(Progress::ENDED | Progress::SHUT_DOWN)
    }

    fn want_room(&self) {
        if self.shared().wants_room.swap(1, AcqRel) == 0 {
            self.endpoint.send(Command::WantRoom { slot: self.slot });
        }
    }

    pub(super) fn has_room(&self, progress: Progress) -> bool {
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
}
