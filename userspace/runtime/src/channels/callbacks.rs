//! The engine's callbacks, for the connections that are in a channel. They ignore all others.

use shunt_ipc::channel::Progress;
use shunt_tcp::{Application, CloseReason, Conn};

use super::relay::RelayEnd;
use super::set::{Channels, Place, StreamParts};
use super::stream::{StreamStage, StreamView};

impl StreamView<'_> {
    pub(super) fn note_connected(&mut self, conn: &mut Conn<'_>) {
        let before = self.state.progress;
        self.state.progress.flags |= Progress::CONNECTED;
        self.grant(conn, true);
        self.publish_progress(before);
    }
}

impl Channels {
    pub(super) fn run_relay(&mut self, place: Place, conn: &mut Conn<'_>) {
        let Some(StreamParts {
            mut view,
            relay: Some(relay),
            scratch,
            ..
        }) = self.parts(place)
        else {
            return;
        };
        let Some(end) = relay.run(&mut view, conn, scratch) else {
            return;
        };
        self.unbind(place, conn);
        match end {
            RelayEnd::Release => conn.release(),
            RelayEnd::Abort => conn.abort(),
        }
        self.free_if_done(place);
    }

    /// Runs `code` on a stream that a process holds. Any other only needs to be kept moving.
    #[inline]
    fn on_stream(
        &mut self,
        conn: &mut Conn<'_>,
        code: impl FnOnce(&mut StreamView<'_>, &mut Conn<'_>),
    ) {
        let Some(place) = self.place_of(conn.id()) else {
            return;
        };
        match self.parts(place) {
            Some(StreamParts { relay: Some(_), .. }) => self.run_relay(place, conn),
            Some(StreamParts { mut view, .. }) if view.state.stage < StreamStage::Severed => {
                code(&mut view, conn);
            }
            Some(StreamParts { mut view, .. }) => {
                if !view.flush(conn) {
                    return;
                }
                self.unbind(place, conn);
                conn.release();
                self.free_if_done(place);
            }
            None => {}
        }
    }
}

impl Application for Channels {
    fn connected(&mut self, conn: &mut Conn<'_>) {
        self.on_stream(conn, |view, conn| view.note_connected(conn));
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, bytes: &[u8]) -> usize {
        let Some(place) = self.place_of(conn.id()) else {
            return 0;
        };
        match self.parts(place) {
            Some(StreamParts { relay: Some(_), .. }) => self.due_relays.push(place),
            Some(StreamParts { mut view, .. }) if view.state.stage < StreamStage::Severed => {
                return view.take_data(conn, bytes);
            }
            // Nobody will read these.
            _ => self.abort(place, conn),
        }
        0
    }

    fn end_of_stream(&mut self, conn: &mut Conn<'_>) {
        self.on_stream(conn, |view, conn| view.refresh(conn));
    }

    fn writable(&mut self, conn: &mut Conn<'_>) {
        self.on_stream(conn, |view, conn| {
            view.flush(conn);
            view.grant(conn, true);
        });
    }

    /// Only a closed stream whose last bytes find no room has a timer.
    fn timer(&mut self, conn: &mut Conn<'_>) {
        if let Some(place) = self.place_of(conn.id()) {
            self.abort(place, conn);
        }
    }

    fn closed(&mut self, conn: &mut Conn<'_>, reason: CloseReason) {
        let is_evicted = reason == CloseReason::Evicted;
        if (is_evicted || conn.is_released())
            && let Some(place) = self.place_of(conn.id())
        {
            if let Some(StreamParts { mut view, .. }) = self.parts(place).filter(|_| is_evicted) {
                view.evict();
            }
            return self.abort(place, conn);
        }
        self.on_stream(conn, |view, conn| {
            view.flush(conn);
            view.set_queued(0);
            view.refresh(conn);
        });
    }
}
