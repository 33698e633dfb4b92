//! Small blocks are kept for a while, since the next request will need one.
//!
//! While a slot's `is_polled` is set, the process does not report that it has read a small block.
//! The worker later clears the flag and looks at the cursor. Each side has a fence between its
//! write and its read, so one of them sees the other's.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::time::Duration;

use shunt_ipc::channel::{Block, Progress};

use super::set::{Channels, Place, StreamParts};
use super::stream::{StreamStage, StreamView};
use crate::worker::Datapath;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// For each channel. Their blocks take no more than 4 MiB.
const MOST_POLLED: usize = 1024;

impl StreamView<'_> {
    /// Call before publishing new bytes.
    #[inline]
    pub(super) fn poll_later(&mut self) {
        let state = &mut *self.state;
        if !state.is_polled
            && state.stage == StreamStage::Open
            && state.block.is_some_and(Block::is_small)
            && self.channel.polled.len() < MOST_POLLED
        {
            state.is_polled = true;
            self.channel.polled.push(self.slot);
            self.shared().is_polled.store(1, Relaxed);
        }
    }
}

impl Channels {
    /// Call at the end of a turn in which some stream is polled.
    #[inline]
    pub(super) fn poll_cursors_if_due(&mut self, datapath: &mut Datapath, is_urgent: bool) {
        let now = datapath.clock.now;
        let due = self
            .pace
            .next_cursor_poll
            .get_or_insert(now + POLL_INTERVAL);
        if is_urgent || *due <= now {
            self.poll_cursors(datapath);
        }
    }

    #[cold]
    fn poll_cursors(&mut self, datapath: &mut Datapath) {
        self.pace.next_cursor_poll = None;
        for channel in 0..self.tables.len() as u32 {
            if let Some(table) = self.table(channel) {
                table.channel.must_poll = false;
            }
            while let Some(slot) = self.table(channel).and_then(|it| it.channel.polled.pop()) {
                self.poll_cursor(datapath, Place { channel, slot });
            }
        }
    }

    fn poll_cursor(&mut self, datapath: &mut Datapath, place: Place) {
        let Some(StreamParts {
            mut view,
            id,
            relay,
            ..
        }) = self.parts(place)
        else {
            return;
        };
        view.shared().is_polled.store(0, Relaxed);
        fence(SeqCst);
        let has_more = view.state.progress.has(Progress::MORE);
        if view.state.stage == StreamStage::Open
            && relay.is_none()
            && (has_more || view.held() == 0)
            && let Some(mut conn) = id.and_then(|id| datapath.connection(id))
        {
            match has_more {
                true => view.refresh(&mut conn),
                false => view.note_read(&mut conn, 0),
            }
        }
        // Only now, or new bytes would have it polled again at once.
        view.state.is_polled = false;
    }
}
