//! The worker's own record of a stream, and its view of one while it works on it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use shunt_ipc::channel::{Block, Claim, Cursor, Event, Progress, Slot};
use shunt_tcp::Conn;

use super::channel::Channel;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd)]
pub(super) enum StreamStage {
    #[default]
    Free,
    /// The block has copies of the first bytes. The engine keeps them, since the offer may yet go
    /// to another process.
    Offered,
    Open,
    /// The process has closed it, but a child of the process may hold it.
    Parked,
    /// The stack has closed it, although the application in this process still holds it.
    Severed,
    /// Nobody holds it, and only its last bytes or its relay keep it.
    Closed,
}

#[derive(Default)]
pub(super) struct StreamState {
    pub(super) stage: StreamStage,
    pub(super) serial: u32,
    pub(super) progress: Progress,
    pub(super) block: Option<Block>,
    pub(super) block_version: u32,
    /// How large the block may grow.
    pub(super) read_ahead_order: u8,
    /// How many bytes the process has written, and may.
    pub(super) received: u32,
    pub(super) send_limit: u32,
    /// The engine's send queue, when it was last seen.
    pub(super) queued: u32,
    /// Bytes for which the engine turned out to have no room.
    pub(super) overflow: Vec<u8>,
    pub(super) wants_room: bool,
    pub(super) wants_shutdown: bool,
    /// A `Changed` waits for room in the event ring.
    pub(super) has_unsent_event: bool,
    /// It is in its channel's list of those.
    pub(super) is_polled: bool,
}

pub(super) struct StreamView<'a> {
    pub(super) channel: &'a mut Channel,
    pub(super) state: &'a mut StreamState,
    pub(super) slot: u32,
}

impl StreamView<'_> {
    #[inline]
    pub(super) fn shared(&self) -> &Slot {
        self.channel.region.slot(self.slot)
    }

    /// Gives the slot its first state.
    pub(super) fn start(&mut self, stage: StreamStage) {
        *self.state = StreamState {
            stage,
            serial: (self.state.serial + 1) & Cursor::SERIAL_MASK,
            has_unsent_event: self.state.has_unsent_event,
            ..StreamState::default()
        };
        let shared = self.shared();
        shared.progress.store(0, Relaxed);
        for word in [
            &shared.waiting,
            &shared.send_limit,
            &shared.wants_room,
            &shared.zero_linger,
            &shared.is_polled,
        ] {
            word.store(0, Relaxed);
        }
        // No child holds a stream that its process has yet to see.
        shared.forks_before.store(u32::MAX, Relaxed);
        let claim = match stage {
            StreamStage::Offered => Claim::Offered,
            _ => Claim::Open,
        };
        (shared.cursor).store(Cursor::at_start(self.state.serial, claim).pack(), Release);
    }

    /// How many bytes in the block the process has not read, by its own account.
    #[inline]
    pub(super) fn held(&self) -> usize {
        self.held_from(Cursor::unpack(self.shared().cursor.load(Acquire)))
    }

    #[inline]
    pub(super) fn held_from(&self, cursor: Cursor) -> usize {
        let held = self.state.progress.produced.wrapping_sub(cursor.consumed);
        (held as usize).min(self.state.block.map_or(0, Block::size))
    }

    #[inline]
    pub(super) fn notify(&mut self, reader: bool, writer: bool) {
        if self.state.has_unsent_event {
            return;
        }
        // One that waits must stand for all that follow.
        let is_stalled = self.channel.is_stalled();
        let event = Event::Changed {
            slot: self.slot,
            reader: reader || is_stalled,
            writer: writer || is_stalled,
        };
        self.state.has_unsent_event = !self.channel.post(event) && is_stalled;
    }

    /// Counts what the stream holds outside the engine against the buffer budget.
    #[inline]
    pub(super) fn account(&self, conn: &mut Conn<'_>) {
        let block = self.state.block.map_or(0, Block::size);
        conn.set_external_bytes(block + self.state.overflow.capacity());
    }
}
