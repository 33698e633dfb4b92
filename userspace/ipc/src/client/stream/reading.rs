//! Reads from the stream's block.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::sync::atomic::fence;

use super::{NEEDS_RELAY, Observer, Stream, failure};
use crate::channel::{Block, Command, Cursor, Progress, total_len};

impl<O: Observer> Stream<O> {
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
            if self.needs_relay_at(cursor) {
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
                // The worker clears the flag before it looks at the cursor, so one sees the other.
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

    /// `None` unless the connection is open and all its bytes are in the channel. It costs less than
    /// [`poll`](Self::poll), or a read that fails.
    #[inline(always)]
    pub fn has_bytes(&self) -> Option<bool> {
        let (cursor, progress) = (self.cursor(), self.progress());
        (!self.needs_relay_at(cursor) && progress.flags == Progress::CONNECTED)
            .then_some(progress.produced != cursor.consumed)
    }

    /// Returns how many bytes it has initialised. With `peek`, they stay to be read again.
    #[inline]
    pub fn read(&self, into: &mut [MaybeUninit<u8>], peek: bool) -> io::Result<usize> {
        self.receive(into.len(), peek, |block, position, len| {
            (self.endpoint.region).read_block_uninit(block, position, &mut into[..len]);
        })
    }

    pub fn read_vectored(&self, into: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize> {
        self.receive(total_len(into), peek, |block, mut position, mut left| {
            for piece in into.iter_mut() {
                let len = left.min(piece.len());
                (self.endpoint.region).read_block(block, position, &mut piece[..len]);
                (position, left) = (position.wrapping_add(len as u32), left - len);
            }
        })
    }

    /// The bytes that have arrived and have not been read: those that a read can have now, and
    /// those that still wait in the engine.
    pub fn unread(&self) -> (usize, usize) {
        let consumed = self.cursor().consumed;
        let held = self.progress().produced.wrapping_sub(consumed);
        (held as usize, self.shared().waiting.load(Relaxed) as usize)
    }
}
