//! How a connection comes to a process, and how it leaves.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

use shunt_host::zone;
use shunt_ipc::channel::{Claim, Cursor, Event, Offer, Progress};
use shunt_tcp::{CloseReason, Conn, ConnId};

use super::relay::{Relay, RelaySockets};
use super::set::{Channels, Place, ProcessRequest, QUERY, SlotEntry, StreamParts};
use super::stream::{StreamStage, StreamView};
use crate::worker::Datapath;

/// How long a closed stream's last bytes may wait for room in the engine.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(120);

impl StreamView<'_> {
    /// The process has claimed the offer.
    #[inline]
    pub(super) fn accept_if_offered(&mut self, conn: &mut Conn<'_>) {
        if self.state.stage == StreamStage::Offered {
            self.state.stage = StreamStage::Open;
            conn.consume(self.copied());
            conn.accept();
        }
    }
}

impl Channels {
    fn start(
        &mut self,
        channel: u32,
        conn: &mut Conn<'_>,
        stage: StreamStage,
    ) -> Option<(Place, u32)> {
        let place = self.bind(channel, conn.id(), stage)?;
        let mut view = self.parts(place)?.view;
        view.set_first_read_ahead(conn.options().receive_buffer);
        // Nobody waits on this slot yet.
        let has_unsent_event = std::mem::replace(&mut view.state.has_unsent_event, true);
        let has_failed = conn
            .close_reason()
            .is_some_and(|it| it != CloseReason::Finished);
        if !conn.state().is_opening() && !has_failed || conn.listener().is_some() {
            view.note_connected(conn);
        }
        if conn.is_shut_down() {
            view.state.progress.flags |= Progress::SHUT_DOWN;
            view.publish_progress(Progress::default());
        }
        view.refresh(conn);
        view.state.has_unsent_event = has_unsent_event;
        Some((place, view.state.serial))
    }

    /// Gives a channel a connection that needs no offer. `None` if the channel is full.
    pub fn open(&mut self, channel: u32, conn: &mut Conn<'_>) -> Option<Place> {
        Some(self.start(channel, conn, StreamStage::Open)?.0)
    }

    /// Gives a channel a connection that the application takes by other means than an event. It
    /// counts as accepted at its first command.
    pub fn open_unaccepted(&mut self, channel: u32, conn: &mut Conn<'_>) -> Option<Place> {
        Some(self.start(channel, conn, StreamStage::Offered)?.0)
    }

    /// Returns the stream's place and serial number.
    pub(crate) fn offer(
        &mut self,
        channel: u32,
        listener: u32,
        conn: &mut Conn<'_>,
    ) -> Option<(Place, u32)> {
        let (place, serial) = self.start(channel, conn, StreamStage::Offered)?;
        let offer = Offer {
            slot: place.slot,
            serial,
            local: conn.flow().local_addr(),
            peer: conn.flow().remote_addr(),
        };
        self.post(channel, Event::Offered { listener, offer });
        Some((place, serial))
    }

    pub(crate) fn is_offered(&mut self, place: Place, serial: u32) -> bool {
        let entry = self.entry(place);
        entry.is_some_and(|it| it.state.serial == serial && it.state.stage == StreamStage::Offered)
    }

    /// Takes an offer back, and returns its connection unless the process has claimed it.
    pub(crate) fn withdraw(&mut self, datapath: &mut Datapath, place: Place) -> Option<ConnId> {
        let StreamParts { mut view, id, .. } = self.parts(place)?;
        let mut conn = datapath.connection(id?)?;
        let [offered, nobody] = [Claim::Offered, Claim::Nobody]
            .map(|it| Cursor::at_start(view.state.serial, it).pack());
        if (view
            .shared()
            .cursor
            .compare_exchange(offered, nobody, AcqRel, Acquire))
        .is_err()
        {
            view.accept_if_offered(&mut conn);
            return None;
        }
        view.state.stage = StreamStage::Closed;
        self.unbind(place, &mut conn);
        self.free_if_done(place);
        id
    }

    /// Ends an attempt that a channel has asked for.
    pub(crate) fn answer_connect(
        &mut self,
        datapath: &mut Datapath,
        (channel, token): (u32, u32),
        outcome: Result<ConnId, i32>,
    ) {
        let opened = outcome.and_then(|id| {
            let mut conn = datapath.connection(id).ok_or(libc::ECONNABORTED)?;
            let (local, place) = (conn.flow().local_addr(), self.open(channel, &mut conn));
            let Some(Place { slot, .. }) = place else {
                conn.abort();
                return Err(libc::EMFILE);
            };
            Ok(Event::Opened { token, slot, local })
        });
        self.post(
            channel,
            opened.unwrap_or_else(|error| Event::Refused { token, error }),
        );
        if let Some(table) = self.table(channel) {
            table.channel.connecting -= 1;
        }
    }

    /// The process has let go of a stream, after `forks` forks.
    #[inline]
    pub(super) fn close(&mut self, datapath: &mut Datapath, place: Place, forks: u32) {
        let Some(StreamParts { view, .. }) = self.parts(place) else {
            return;
        };
        let forks = view.shared().forks_before.load(Relaxed)..forks;
        if forks.is_empty() {
            return self.finish(datapath, place);
        }
        view.state.stage = StreamStage::Parked;
        let (slot, serial) = (place.slot, view.state.serial);
        let parked = ProcessRequest::Parked {
            slot,
            serial,
            forks,
        };
        self.requests.push((place.channel, parked));
    }

    /// Nobody holds the stream any more. Its connection ends as a kernel socket's would.
    pub fn finish(&mut self, datapath: &mut Datapath, place: Place) {
        self.end_connection(datapath, place, StreamStage::Closed);
    }

    /// Closes the connection although the application, which is in this process, still holds it.
    pub fn sever(&mut self, datapath: &mut Datapath, place: Place) {
        if let Some(StreamParts { mut view, .. }) = self.parts(place)
            && view.state.stage < StreamStage::Severed
        {
            view.note_abort();
            self.end_connection(datapath, place, StreamStage::Severed);
        }
    }

    fn end_connection(&mut self, datapath: &mut Datapath, place: Place, stage: StreamStage) {
        let Some(StreamParts {
            mut view,
            id,
            relay,
            ..
        }) = self.parts(place)
        else {
            return;
        };
        let conn = id.and_then(|id| datapath.connection(id));
        let was_closing = std::mem::replace(&mut view.state.stage, stage) >= StreamStage::Severed;
        match (relay, conn) {
            (Some(relay), _) => relay.theirs = None,
            (None, Some(mut conn)) if !was_closing => {
                // As with a kernel socket, the peer must learn that its bytes were never read.
                let has_unread = view.held() > 0 || !conn.unread().is_empty();
                if has_unread || view.shared().zero_linger.load(Relaxed) != 0 {
                    self.unbind(place, &mut conn);
                    conn.abort();
                } else if view.flush(&mut conn) {
                    self.unbind(place, &mut conn);
                    conn.release();
                } else {
                    conn.set_timer(Some(conn.now() + ORPHAN_TIMEOUT));
                }
            }
            (None, _) => {}
        }
        self.free_if_done(place);
    }

    /// Resets the connection. The slot stays until the process closes the stream.
    pub fn abort(&mut self, place: Place, conn: &mut Conn<'_>) {
        if let Some(StreamParts { mut view, .. }) = self.parts(place) {
            view.note_abort();
        }
        self.unbind(place, conn);
        conn.abort();
        self.free_if_done(place);
    }

    /// The process has gone, after `forks` forks. Call once its commands have been read and its
    /// offers withdrawn.
    pub(crate) fn abandon(&mut self, datapath: &mut Datapath, channel: u32, forks: u32) {
        let Some(table) = self.tables[channel as usize].as_mut() else {
            return;
        };
        table.channel.close();
        // The process's copy of the eventfd would keep it in the set.
        let _ = self.poller.delete(&table.channel.worker_doorbell);
        for slot in 0..table.entries.len() as u32 {
            let place = Place { channel, slot };
            if (self.entry(place)).is_some_and(|it| it.state.stage <= StreamStage::Open) {
                self.close(datapath, place, forks);
            }
        }
        self.table(channel)
            .into_iter()
            .for_each(|it| it.is_abandoned = true);
        self.remove_if_empty(channel);
    }

    /// Starts a stream's relay unless it has one, and returns the process's socket.
    pub(crate) fn relay(
        &mut self,
        datapath: &mut Datapath,
        place: Place,
        sockets: RelaySockets,
    ) -> io::Result<OwnedFd> {
        let is_held =
            |it: &&mut SlotEntry| matches!(it.state.stage, StreamStage::Open | StreamStage::Parked);
        let entry = self
            .entry(place)
            .filter(is_held)
            .ok_or(ErrorKind::NotFound)?;
        if let Some(relay) = &entry.relay {
            return relay.socket_for_process();
        }
        let (id, token) = (
            entry.id,
            u64::from(place.channel) << 32 | u64::from(place.slot),
        );
        sockets.watch(&self.poller, token, token | QUERY)?;
        let flow = id.and_then(|id| Some(*datapath.connection(id)?.flow()));
        let on_link = |address| zone::on_link(address, datapath.shared.zone);
        let addresses = flow.map(|it| (on_link(it.local_addr()), on_link(it.remote_addr())));
        let mut view = self.parts(place).ok_or(ErrorKind::NotFound)?.view;
        let mut relay = Relay::start(sockets, &mut view, addresses);
        if id.is_none() {
            relay.stop();
        }
        let socket = relay.socket_for_process();
        self.entry(place).ok_or(ErrorKind::NotFound)?.relay = Some(Box::new(relay));
        self.relays += 1;
        self.due_relays.push(place);
        socket
    }
}
