//! From the process to the engine. The process writes only as much as the engine had room for, so
//! one connection never holds up the command ring.

use std::sync::atomic::Ordering::Release;

use shunt_ipc::channel::Progress;
use shunt_tcp::Conn;

use super::stream::StreamView;

/// Credit cannot be taken back when the buffer budget runs low, so a stream gets little at a time.
const MOST_CREDIT: usize = 256 << 10;
/// Less is not worth waking a writer for. It is also all that a stream gets, and only once its
/// queue is empty, while its process is over its limit.
const USEFUL_CREDIT: usize = 16 << 10;
/// Short writes have their credit renewed once in this many bytes.
const CREDIT_STEP: u32 = 4 << 10;

impl StreamView<'_> {
    #[inline]
    pub(super) fn credit(&self) -> usize {
        self.state.send_limit.wrapping_sub(self.state.received) as usize
    }

    /// Bytes for a connection that can send no more are dropped.
    #[inline(always)]
    pub(super) fn send(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) {
        let taken = match self.state.overflow.is_empty() {
            true => conn.send(bytes).unwrap_or(bytes.len()),
            false => 0,
        };
        if taken < bytes.len() {
            self.state.overflow.extend_from_slice(&bytes[taken..]);
            self.account(conn);
        }
        let before = self.state.received;
        self.state.received = before.wrapping_add(bytes.len() as u32);
        if before / CREDIT_STEP == self.state.received / CREDIT_STEP
            && self.credit() >= USEFUL_CREDIT
            && !self.state.wants_room
        {
            self.set_queued(conn.send_queue());
        } else {
            self.grant(conn, false);
        }
    }

    /// Gives the engine what is waiting for it, and says whether that was all.
    pub(super) fn flush(&mut self, conn: &mut Conn<'_>) -> bool {
        let overflow = &mut self.state.overflow;
        if !overflow.is_empty() {
            match conn.send(overflow) {
                Ok(taken) if taken < overflow.len() => drop(overflow.drain(..taken)),
                _ => *overflow = Vec::new(),
            }
            self.account(conn);
        }
        let is_done = self.state.overflow.is_empty();
        if is_done && std::mem::take(&mut self.state.wants_shutdown) {
            conn.shutdown();
        }
        is_done
    }

    pub(super) fn shut_down(&mut self, conn: &mut Conn<'_>) {
        let before = self.state.progress;
        self.state.progress.flags |= Progress::SHUT_DOWN;
        self.publish_progress(before);
        self.state.wants_shutdown = true;
        self.flush(conn);
    }

    #[inline]
    pub(super) fn set_queued(&mut self, bytes: usize) {
        self.channel.queued = self.channel.queued + bytes - self.state.queued as usize;
        self.state.queued = bytes as u32;
    }

    /// Raises the send limit, and tells a writer that waits. `is_writable` is true in the engine's
    /// call of that name.
    #[inline]
    pub(super) fn grant(&mut self, conn: &mut Conn<'_>, is_writable: bool) {
        let queued = conn.send_queue();
        self.set_queued(queued);
        let is_limited = self.channel.queued > self.channel.most_queued;
        let most = match (is_limited, queued) {
            _ if !self.state.overflow.is_empty() => 0,
            (false, _) => MOST_CREDIT,
            (true, 0) => USEFUL_CREDIT,
            (true, _) => 0,
        };
        let room = conn.send_room().min(most);
        if room > self.credit() {
            self.state.send_limit = self.state.received.wrapping_add(room as u32);
            (self.shared().send_limit).store(self.state.send_limit, Release);
        }
        if !self.state.wants_room {
            return;
        }
        let credit = self.credit();
        if credit >= USEFUL_CREDIT || credit > 0 && (is_writable || queued == 0) {
            self.state.wants_room = false;
            self.shared().wants_room.store(0, Release);
            self.notify(false, true);
        } else if !is_limited || queued == 0 {
            conn.want_writable();
        }
    }
}
