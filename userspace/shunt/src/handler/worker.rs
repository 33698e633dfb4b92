//! What a handler can do with its worker outside a connection's callbacks.

use std::net::SocketAddr;
use std::time::Instant;
use std::{fmt, io};

use super::states::States;
use crate::worker::Datapath;
use crate::{Connection, ConnectionId, Handler, ListenAddr};

/// The worker that a handler runs on.
///
/// It is lent to the closure of [`Builder::start`](crate::Builder::start), to [`Handler::tick`]
/// and to [`Stack::call`](crate::Stack::call).
pub struct Worker<'a, H: Handler> {
    pub(super) datapath: &'a mut Datapath,
    pub(super) states: &'a mut States<H::State>,
}

impl<H: Handler> Worker<'_, H> {
    /// Which worker this is, counting from zero.
    pub fn index(&self) -> usize {
        self.datapath.index
    }

    /// How many workers the stack has.
    pub fn count(&self) -> usize {
        self.datapath.shared.mailboxes.len()
    }

    /// When the worker's current turn began. This does not read the clock.
    pub fn now(&self) -> Instant {
        self.datapath.clock.now
    }

    /// Starts to connect to `remote`. [`Handler::connected`] follows, or [`Handler::closed`] with
    /// the reason. The connection stays on this worker, whichever queue its packets arrive on.
    ///
    /// # Errors
    /// - `NetworkUnreachable`: no route to `remote` goes through the interface.
    /// - `AddrNotAvailable`: every source address and port is in use for `remote`.
    /// - `QuotaExceeded`: the worker is at its limit of connections.
    /// - `ResourceBusy`: the [quiet time](crate::Builder::quiet_time) has not passed.
    pub fn connect(&mut self, remote: SocketAddr, state: H::State) -> io::Result<ConnectionId> {
        let options = self.datapath.shared.settings.socket;
        let id = self.datapath.connect(remote, &options)?;
        *self.states.of(id) = state;
        Ok(ConnectionId(id))
    }

    /// One of this worker's connections with its state, unless it is over or was given up.
    pub fn connection(&mut self, id: ConnectionId) -> Option<(Connection<'_>, &mut H::State)> {
        let clock = &self.datapath.clock;
        let conn = self.datapath.engine.connection(id.0, clock.engine_now)?;
        (!conn.is_released()).then(|| (Connection::new(conn, clock.now), self.states.of(id.0)))
    }

    /// This worker's connections in a fixed order: all of them, or those that follow `after`.
    ///
    /// Those that were given up but are still closing are among them.
    ///
    /// To visit very many without holding up packets, take some and go on later from the last.
    pub fn connections(&self, after: Option<ConnectionId>) -> impl Iterator<Item = ConnectionId> {
        let first = after.map_or(0, |id| id.0.index() + 1);
        self.datapath.engine.ids(first).map(ConnectionId)
    }

    /// Accepts connections to `address` on this worker, and returns it with the port that was
    /// chosen if it had port 0. [`Builder::listen`](crate::Builder::listen) does this on all.
    ///
    /// # Errors
    /// The port is in use or not permitted, or the address is not the interface's.
    pub fn listen(&mut self, address: impl Into<ListenAddr>) -> io::Result<ListenAddr> {
        let options = self.datapath.shared.settings.socket;
        Ok(self.datapath.listen(address.into(), options)?.0)
    }
}

impl<H: Handler> fmt::Debug for Worker<'_, H> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Worker")
            .field("index", &self.index())
            .finish_non_exhaustive()
    }
}
