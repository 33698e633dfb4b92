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
/// After the connection has closed, looking up its ID returns `None`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    pub(super) relayed: bool,
    pub(super) id: ConnId,
}

/// The timing of TCP keep-alive probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keepalive(pub(crate) shunt_tcp::Keepalive);

impl Keepalive {
    /// The first probe is sent after `idle`, and later probes are `interval` apart. The connection
    /// times out after `probes` unanswered probes.
    pub fn new(idle: Duration, interval: Duration, probes: u8) -> Self {
        Self(shunt_tcp::Keepalive {
            idle,
            interval,
            probes,
        })
    }
}

/// A connection, which a [`Handler`](crate::Handler) borrows for the duration of one call.
///
/// No method blocks or fails. Queued bytes are sent at the end of the worker's turn, in as few
/// segments as possible. A connection that has failed accepts no more bytes, and
/// [`Handler::closed`](crate::Handler::closed) gives the reason.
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

    /// The ID with which to look this connection up later.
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

    /// Queues as many of `bytes` as fit, and returns the count. After a partial send,
    /// [`Handler::writable`](crate::Handler::writable) is called when there is room again.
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

    /// The number of bytes that a send is guaranteed to accept now.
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

    /// Asks for another call of [`Handler::data`](crate::Handler::data) with the unconsumed bytes.
    pub fn resume(&mut self) {
        self.conn.resume();
    }

    /// Asks for one call of [`Handler::timer`](crate::Handler::timer) after this long, and cancels
    /// any earlier timer. Postponing the timer is cheap enough to do on every request.
    #[inline]
    pub fn set_timer(&mut self, after: Option<Duration>) {
        self.conn
            .set_timer(after.map(|time| self.conn.now() + time));
    }

    /// Sends FIN after the queued bytes. The connection can still receive.
    pub fn shutdown(&mut self) {
        self.conn.shutdown();
    }

    /// Closes the connection as the kernel would, and the queued bytes are still delivered. If
    /// there are unconsumed received bytes, the connection is reset instead. The only later call is
    /// [`Handler::closed`](crate::Handler::closed).
    pub fn close(&mut self) {
        self.conn.release();
    }

    /// Resets the connection, and discards the queued bytes. The only later call is
    /// [`Handler::closed`](crate::Handler::closed).
    pub fn abort(&mut self) {
        self.conn.abort();
    }

    /// Ends a connection whose peer has not closed in time after [`shutdown`](Self::shutdown).
    /// [`close`](Self::close) would wait another minute for that peer. If the peer has acknowledged
    /// everything, it gets no reset and can still read what it has received. Otherwise this is
    /// [`abort`](Self::abort).
    pub fn close_now(&mut self) {
        self.conn.close_now();
    }

    /// Says how much memory the handler now holds for this connection, such as a request that it
    /// is collecting. That memory then counts against
    /// [`max_buffer_bytes`](crate::Builder::max_buffer_bytes) until the connection has closed, and
    /// can lower [`send_room`](Self::send_room).
    #[inline]
    pub fn set_external_bytes(&mut self, bytes: usize) {
        self.conn.set_external_bytes(bytes);
    }

    /// With `false`, Nagle's algorithm holds small segments back. A handler starts with `true`.
    pub fn set_nodelay(&mut self, nodelay: bool) {
        self.change_options(|options| options.nodelay = nodelay);
    }

    /// Sends keep-alive probes while the connection is idle. This is off by default.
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
