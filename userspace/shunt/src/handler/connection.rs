//! One connection, as a handler sees it.

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use shunt_host::zone;
use shunt_tcp::{Conn, ConnId, SocketOptions};

use crate::Status;

/// Names a connection within its worker, for [`Worker::connection`](crate::Worker::connection).
///
/// An id that outlives its connection finds nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(super) relayed: bool,
    pub(super) id: ConnId,
}

/// When to probe a silent peer, and when to give it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keepalive(pub(crate) shunt_tcp::Keepalive);

impl Keepalive {
    /// The first probe goes after `idle`, and the others `interval` apart. The connection times
    /// out when `probes` of them have gone unanswered.
    pub fn new(idle: Duration, interval: Duration, probes: u8) -> Self {
        Self(shunt_tcp::Keepalive {
            idle,
            interval,
            probes,
        })
    }
}

/// A connection, lent to a [`Handler`](crate::Handler) for the length of a call.
///
/// Nothing here blocks or fails. What is sent leaves at the end of the worker's turn, in as few
/// segments as it can. A connection that has failed takes no more bytes, and
/// [`Handler::closed`](crate::Handler::closed) says why.
pub struct Connection<'a> {
    conn: Conn<'a>,
    turn: &'a Turn,
}

/// What the connections of one engine have in common.
pub(super) struct Turn {
    pub(super) now: Instant,
    /// Of link-local addresses.
    pub(super) zone: u32,
    /// For the relay's engine, whose own are made up: our address and the peer's, by index.
    pub(super) addresses: Option<Vec<[SocketAddr; 2]>>,
}

impl<'a> Connection<'a> {
    #[inline]
    pub(super) fn new(conn: Conn<'a>, turn: &'a Turn) -> Self {
        Self { conn, turn }
    }

    /// What to keep in order to find this connection later.
    #[inline]
    pub fn id(&self) -> ConnectionId {
        ConnectionId {
            relayed: self.turn.addresses.is_some(),
            id: self.conn.id(),
        }
    }

    /// Our address and port.
    pub fn local_addr(&self) -> SocketAddr {
        self.addresses()[0]
    }

    /// The peer's address and port.
    pub fn peer_addr(&self) -> SocketAddr {
        self.addresses()[1]
    }

    #[inline]
    fn addresses(&self) -> [SocketAddr; 2] {
        let flow = self.conn.flow();
        match &self.turn.addresses {
            Some(addresses) => addresses[self.conn.id().index()],
            None => {
                [flow.local_addr(), flow.remote_addr()].map(|at| zone::on_link(at, self.turn.zone))
            }
        }
    }

    /// When the worker's current turn began. This does not read the clock.
    #[inline]
    pub fn now(&self) -> Instant {
        self.turn.now
    }

    /// Its state, round-trip time, windows and retransmissions.
    #[inline(always)]
    pub fn status(&self) -> Status {
        Status::new(&self.conn.status())
    }

    /// Queues as many of `bytes` as there is room for, and returns how many. If that is not all,
    /// [`Handler::writable`](crate::Handler::writable) says when to go on.
    #[inline(always)]
    pub fn send(&mut self, bytes: &[u8]) -> usize {
        self.conn.send(bytes).unwrap_or(0)
    }

    /// As [`send`](Self::send), but keeps a reference to the bytes instead of a copy. For static
    /// bytes, use [`Bytes::from_static`].
    #[inline]
    pub fn send_shared(&mut self, bytes: &Bytes) -> usize {
        self.conn.send_shared(bytes).unwrap_or(0)
    }

    /// How many bytes a send is sure to take now.
    #[inline(always)]
    pub fn send_room(&self) -> usize {
        self.conn.send_room()
    }

    /// Asks for one call of [`Handler::writable`](crate::Handler::writable), once there is room
    /// for at least 1,024 bytes.
    #[inline]
    pub fn want_writable(&mut self) {
        self.conn.want_writable();
    }

    /// Has the bytes that [`Handler::data`](crate::Handler::data) left unconsumed offered again.
    pub fn resume(&mut self) {
        self.conn.resume();
    }

    /// Asks for one call of [`Handler::timer`](crate::Handler::timer) after this long, in place of
    /// any that was asked for before. Putting it off on every request costs next to nothing.
    #[inline]
    pub fn set_timer(&mut self, after: Option<Duration>) {
        self.conn
            .set_timer(after.map(|time| self.conn.now() + time));
    }

    /// Ends our side of the stream after what is queued. Bytes can still arrive.
    pub fn shutdown(&mut self) {
        self.conn.shutdown();
    }

    /// Gives the connection up as closing a kernel socket does: what is queued is still delivered,
    /// unless received bytes are left unconsumed, which resets it. Only
    /// [`Handler::closed`](crate::Handler::closed) follows.
    pub fn close(&mut self) {
        self.conn.release();
    }

    /// Resets the connection, and discards what is queued. Only
    /// [`Handler::closed`](crate::Handler::closed) follows.
    pub fn abort(&mut self) {
        self.conn.abort();
    }

    /// With `false`, Nagle's algorithm holds small segments back. A handler starts with `true`.
    pub fn set_nodelay(&mut self, nodelay: bool) {
        self.change_options(|options| options.nodelay = nodelay);
    }

    /// Probes the peer when the connection is silent. This starts off.
    pub fn set_keepalive(&mut self, keepalive: Option<Keepalive>) {
        self.change_options(|options| options.keepalive = keepalive.map(|keepalive| keepalive.0));
    }

    /// How long sent bytes may go unacknowledged before the connection times out. `None` is the
    /// default of 15 minutes.
    pub fn set_user_timeout(&mut self, timeout: Option<Duration>) {
        self.change_options(|options| options.user_timeout = timeout);
    }

    fn change_options(&mut self, change: impl FnOnce(&mut SocketOptions)) {
        let mut options = self.conn.options();
        change(&mut options);
        self.conn.set_options(options);
    }
}

impl fmt::Debug for Connection<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "Connection({} - {})",
            self.local_addr(),
            self.peer_addr()
        )
    }
}
