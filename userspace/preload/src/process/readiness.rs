//! What is ready, and who must hear when that changes.

use libc::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP, POLLRDNORM, POLLWRNORM};
use shunt_ipc::channel::Progress;
use shunt_ipc::client::Change;

use super::Process;
use super::socket::{Connection, Kind, Watch};
use crate::table::Id;

pub const READER: Change = Change {
    reader: true,
    writer: false,
};
pub const WRITER: Change = Change {
    reader: false,
    writer: true,
};
const READABLE: i16 = POLLIN | POLLRDNORM;
const WRITABLE: i16 = POLLOUT | POLLWRNORM;

/// The changes that matter to a waiter for these events of `poll` or `epoll`.
#[inline]
pub fn changes_for(events: i16) -> Change {
    Change {
        reader: events & READABLE != 0,
        writer: events & WRITABLE != 0,
    }
}

/// The end of a connection is reported as both, and matters to every waiter.
#[inline]
fn concerns(change: Change, wanted: Change) -> bool {
    change.reader && (wanted.reader || change.writer) || change.writer && wanted.writer
}

impl Connection {
    #[inline(never)]
    fn poll(&self, events: i16) -> i16 {
        let writer = if events & WRITABLE != 0 { POLLOUT } else { 0 };
        let mut ready = self.stream.poll(POLLIN | POLLRDHUP | writer);
        if self.is_read_shut {
            ready |= POLLIN | POLLRDHUP;
            ready |= if self.stream.is_shut_down() {
                POLLHUP
            } else {
                0
            };
        }
        ready |= if ready & POLLIN != 0 { READABLE } else { 0 };
        ready | if ready & POLLOUT != 0 { WRITABLE } else { 0 }
    }
}

impl Kind {
    /// `None` unless it is a stream that stays ours.
    #[inline(always)]
    pub(super) fn stream_readiness(&self, events: i16) -> Option<i16> {
        let Self::Connected(it) = self else {
            return None;
        };
        match it.stream.has_bytes() {
            Some(has_bytes) if events & WRITABLE == 0 && !it.is_read_shut => {
                Some(if has_bytes { events & READABLE } else { 0 })
            }
            _ if it.stream.needs_relay() => None,
            _ => Some(it.poll(events) & (events | POLLERR | POLLHUP)),
        }
    }
}

impl Process {
    /// Our part of what `poll` would report. The socket may move to the kernel, and is then gone.
    pub(super) fn readiness(&mut self, id: Id, events: i16) -> i16 {
        let of_stream = self.sockets[id].kind.stream_readiness(events);
        of_stream.unwrap_or_else(|| self.other_readiness(id) & (events | POLLERR | POLLHUP))
    }

    #[inline(never)]
    fn other_readiness(&mut self, id: Id) -> i16 {
        match &self.sockets[id].kind {
            Kind::Connected(_) => match self.relay(id) {
                Ok(()) => 0,
                Err(_) => READABLE | WRITABLE | POLLERR | POLLHUP,
            },
            Kind::Listening(it) if it.offers.as_ref().is_some_and(|it| it.is_ready()) => READABLE,
            Kind::Epoll(_) => READABLE * i16::from(self.has_events(id)),
            _ => 0,
        }
    }

    /// Takes the daemon's events, without waiting.
    #[inline]
    pub(super) fn refresh(&mut self) {
        // A process that never sleeps must still notice the daemon's end. But only the leader may
        // empty the doorbell, or it would sleep on without having asked for it.
        let count = &mut self.sleepers.quiet_dispatches;
        *count = count.wrapping_add(1);
        let is_due = *count == 0 && !self.sleepers.has_leader();
        self.dispatch(is_due);
    }

    pub(super) fn dispatch(&mut self, rung: bool) {
        if let Some(client) = self.attachment.client {
            client.dispatch(rung);
            self.deliver_changes();
        }
    }

    /// Call after a request to the daemon, which may have opened channels that no thread waits for.
    pub(super) fn rearm(&mut self) {
        self.sleepers.has_doorbell = self.attachment.client.is_some();
        if self.sleepers.has_leader() && self.attachment.client.is_some_and(|it| !it.arm()) {
            self.sleepers.wake_leader();
        }
    }

    pub(super) fn deliver_changes(&mut self) {
        while let Some((id, mut change)) = Watch::take_change() {
            let Some(socket) = self.sockets.get(id) else {
                continue;
            };
            if let Kind::Connected(Connection { stream, .. }) = &socket.kind
                && change.reader
                && (stream.progress()).has(Progress::PEER_CLOSED | Progress::ENDED)
            {
                change = Change::BOTH;
            }
            self.notify(id, change);
        }
    }

    #[inline(always)]
    pub(super) fn notify(&mut self, id: Id, change: Change) {
        let socket = &self.sockets[id];
        for &(sleeper, wanted) in &socket.waiters {
            if concerns(change, wanted) {
                self.sleepers.wake(sleeper);
            }
        }
        for index in 0..socket.registrations.len() {
            let events = self.sockets[id].registrations[index].events;
            if concerns(change, changes_for(events as i16)) {
                self.queue(id, index);
            }
        }
    }

    /// Has an epoll set look at one of a socket's registrations.
    #[inline(always)]
    pub(super) fn queue(&mut self, id: Id, index: usize) {
        let registration = &mut self.sockets[id].registrations[index];
        if registration.is_spent {
            return;
        }
        let was_queued = std::mem::replace(&mut registration.is_queued, true);
        let (set, ticket) = (registration.set, registration.ticket);
        let owner = &mut self.sockets[set];
        if !was_queued && let Ok(set) = owner.epoll() {
            set.ready.push_back((id, ticket));
        }
        // The kernel refuses sets that form a circle.
        if !owner.waiters.is_empty() || !owner.registrations.is_empty() {
            self.notify_set(set);
        }
    }

    #[inline(never)]
    fn notify_set(&mut self, set: Id) {
        self.notify(set, READER);
    }
}
