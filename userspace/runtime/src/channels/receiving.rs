//! From the engine to the process: the bytes that have arrived, and how the connection stands.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::fence;

use shunt_ipc::channel::{Block, Cursor, Progress, SMALLEST_BLOCK};
use shunt_tcp::{CloseReason, Conn};

use super::arena::HIGHEST_ORDER;
use super::stream::{StreamStage, StreamView};
use crate::errors::from_close;

/// A block grows beyond the first only as the process reads, so a peer alone cannot fill a large one.
const FIRST_READ_AHEAD: usize = 64 << 10;
const MOST_READ_AHEAD: usize = 256 << 10;

#[inline]
fn order_for(bytes: usize) -> u8 {
    let blocks = bytes.div_ceil(SMALLEST_BLOCK).min(1 << HIGHEST_ORDER);
    blocks.next_power_of_two().trailing_zeros() as u8
}

impl StreamView<'_> {
    /// Call once the stream has started, or its receive buffer has been set.
    pub(super) fn set_first_read_ahead(&mut self, receive_buffer: Option<u32>) {
        let fixed = receive_buffer.map_or(usize::MAX, |size| size as usize / 2);
        self.state.read_ahead_order = order_for(fixed.min(FIRST_READ_AHEAD));
    }

    /// Copies what fits of the engine's unread bytes. Returns how many the engine may drop, and how
    /// many are left for later.
    #[inline(always)]
    fn fill(&mut self, unread: &[u8], conn: &Conn<'_>) -> (usize, usize) {
        let is_offered = self.state.stage == StreamStage::Offered;
        let copied = if is_offered { self.copied() } else { 0 };
        let (new, held) = (unread.get(copied..).unwrap_or_default(), self.held());
        if new.is_empty() {
            return (0, 0);
        }
        if self.state.block.map_or(0, Block::size) < held + new.len() {
            self.grow(held, held + new.len(), conn);
        }
        let Some(block) = self.state.block else {
            return (0, new.len());
        };
        let len = new.len().min(block.size() - held);
        let produced = &mut self.state.progress.produced;
        (self.channel.region).write_block(block, *produced, &new[..len]);
        *produced = produced.wrapping_add(len as u32);
        if len > 0 {
            self.poll_later();
        }
        (if is_offered { 0 } else { len }, new.len() - len)
    }

    /// Of an offer: how many of the engine's unread bytes have been in the block.
    pub(super) fn copied(&self) -> usize {
        self.state.progress.produced as usize
    }

    /// Moves to a block for `wanted` bytes, or to the largest that can be had.
    #[inline(never)]
    fn grow(&mut self, held: usize, wanted: usize, conn: &Conn<'_>) {
        let (old, channel) = (self.state.block, &mut *self.channel);
        let least = old.map_or(0, |old| old.order + 1);
        let mut order = order_for(wanted).min(self.state.read_ahead_order);
        while order > 0 && !conn.may_hold_external(SMALLEST_BLOCK << order) {
            order -= 1;
        }
        let new = match (channel.arena.take(least, order), old) {
            (Some(new), _) => new,
            (None, None) => channel.region.geometry.reserved_block(self.slot),
            (None, Some(_)) => return,
        };
        if let Some(old) = old {
            let (mut piece, end) = ([0; 2048], self.state.progress.produced);
            for left in (1..=held).rev().step_by(piece.len()) {
                let (position, len) = (end.wrapping_sub(left as u32), left.min(piece.len()));
                channel.region.read_block(old, position, &mut piece[..len]);
                channel.region.write_block(new, position, &piece[..len]);
            }
            channel.arena.give_back(old);
        }
        self.state.block = Some(new);
        self.state.block_version = self.state.block_version.wrapping_add(1);
        (self.shared().block).store(new.pack(self.state.block_version), Release);
        // A reader that sees the old block's next contents must also see that it was replaced.
        fence(Release);
    }

    #[inline]
    pub(super) fn free_block(&mut self) {
        if let Some(block) = self.state.block.take() {
            self.channel.arena.give_back(block);
        }
    }

    /// The engine's `data` call.
    #[inline(always)]
    pub(super) fn take_data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        let before = self.state.progress;
        let (taken, waiting) = self.fill(bytes, conn);
        self.publish(conn, before, waiting);
        taken
    }

    /// Brings the slot in line with the connection, at any other time.
    pub(super) fn refresh(&mut self, conn: &mut Conn<'_>) {
        let before = self.state.progress;
        let (taken, waiting) = self.fill(conn.unread(), conn);
        if taken > 0 {
            conn.consume(taken);
        }
        self.publish(conn, before, waiting);
    }

    /// The process has read, and would like a block for `wanted` bytes.
    #[inline]
    pub(super) fn note_read(&mut self, conn: &mut Conn<'_>, wanted: usize) {
        if self.state.progress.has(Progress::MORE) {
            let order = &mut self.state.read_ahead_order;
            let is_fixed = conn.options().receive_buffer.is_some();
            let grown = (*order + u8::from(!is_fixed)).min(order_for(MOST_READ_AHEAD));
            *order = grown.max(*order).max(order_for(wanted));
            self.refresh(conn);
        } else if self.held() == 0 {
            self.free_block();
            self.account(conn);
        }
    }

    #[inline(always)]
    fn publish(&mut self, conn: &mut Conn<'_>, before: Progress, waiting: usize) {
        let flag = |holds, flag| if holds { flag } else { 0 };
        let progress = &mut self.state.progress;
        progress.flags = progress.flags & !Progress::MORE
            | flag(waiting > 0, Progress::MORE)
            | flag(conn.peer_closed(), Progress::PEER_CLOSED);
        if let Some(reason) = conn.close_reason() {
            self.note_end(reason);
        }
        // The process may have made room just now, and not seen that more bytes wait.
        self.channel.must_poll |=
            waiting > 0 && self.state.is_polled && !before.has(Progress::MORE);
        self.account(conn);
        self.shared().waiting.store(waiting as u32, Relaxed);
        self.publish_progress(before);
    }

    #[cold]
    fn note_end(&mut self, reason: CloseReason) {
        let error = from_close(reason).err().and_then(|it| it.raw_os_error());
        self.state.progress.flags |= Progress::ENDED;
        self.state.progress.error = error.unwrap_or(0) as u16;
    }

    #[inline(always)]
    pub(super) fn publish_progress(&mut self, before: Progress) {
        let progress = self.state.progress;
        if progress != before {
            self.shared().progress.store(progress.pack(), Release);
            let changed = progress.flags ^ before.flags;
            let has_bytes = progress.produced != before.produced;
            let writer = changed & (Progress::CONNECTED | Progress::ENDED) != 0;
            let reader = has_bytes || changed & (Progress::PEER_CLOSED | Progress::ENDED) != 0;
            if reader || writer {
                self.notify(reader, writer);
            }
        }
    }

    /// The engine no longer has the connection. Bytes that were not read are lost, which must not
    /// look like the end of the stream.
    #[cold]
    pub(super) fn note_abort(&mut self) {
        let before = self.state.progress;
        if before.has(Progress::MORE) {
            self.state.progress.flags &=
                !(Progress::MORE | Progress::PEER_CLOSED | Progress::ENDED);
        }
        if !self.state.progress.has(Progress::ENDED) {
            self.note_end(CloseReason::Aborted);
        }
        self.publish_progress(before);
    }

    /// The engine needs the stream's memory for others, so its unread bytes are lost.
    #[cold]
    pub(super) fn evict(&mut self) {
        let before = self.state.progress;
        self.state.progress.flags &= !(Progress::MORE | Progress::PEER_CLOSED);
        self.note_end(CloseReason::Evicted);
        self.publish_progress(before);
        let cursor = &self.shared().cursor;
        let seen = Cursor::unpack(cursor.load(Relaxed));
        let emptied = Cursor {
            consumed: before.produced,
            ..seen
        };
        // An offer must stay as it is to be claimed. A stream that is being read keeps its block.
        if self.state.stage != StreamStage::Offered
            && (cursor.compare_exchange(seen.pack(), emptied.pack(), AcqRel, Relaxed)).is_ok()
        {
            self.free_block();
        }
    }

    /// Keeps the process from reading any more, and returns what it has not read of the block.
    pub(super) fn take_back_unread(&mut self) -> Vec<u8> {
        let cursor = self.shared().cursor.fetch_or(Cursor::RELAYED_BITS, AcqRel);
        let mut unread = vec![0; self.held_from(Cursor::unpack(cursor))];
        if let Some(block) = self.state.block {
            let start = (self.state.progress.produced).wrapping_sub(unread.len() as u32);
            self.channel.region.read_block(block, start, &mut unread);
        }
        self.free_block();
        self.notify(true, true);
        unread
    }
}
