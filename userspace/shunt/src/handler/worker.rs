//! What a handler can do with its worker outside a connection's callbacks.

use std::net::SocketAddr;
use std::time::Instant;
use std::{fmt, io};

use shunt_runtime::worker::Datapath;

use super::sides::Sides;
use crate::{Connection, ConnectionId, Handler, ListenAddr};

/// The worker that a handler runs on.
///
/// The closure of [`Builder::start`](crate::Builder::start), [`Handler::tick`] and
/// [`Stack::call`](crate::Stack::call) each borrow it.
pub struct Worker<'a, H: Handler> {
    /// `None` under [`Loopback`](crate::Loopback).
    pub(super) datapath: Option<&'a mut Datapath>,
    pub(super) sides: &'a mut Sides<H::State>,
}

impl<H: Handler> Worker<'_, H> {
    /// Which worker this is, counting from zero.
    pub fn index(&self) -> usize {
        self.datapath.as_ref().map_or(0, |datapath| datapath.index)
    }

    /// How many workers the stack has.
    pub fn count(&self) -> usize {
        (self.datapath.as_ref()).map_or(1, |datapath| datapath.shared.worker_count())
    }

    /// When the worker's current turn began. This does not read the clock.
    pub fn now(&self) -> Instant {
        self.sides.active.turn.now
    }

    /// Starts to connect to `remote`. [`Handler::connected`] follows, or [`Handler::closed`] with
    /// the reason. The connection stays on this worker, whichever queue its packets arrive on.
    ///
    /// This never waits for the kernel. For a new destination, the connection's local address may
    /// therefore change until it is connected, and the first two errors may come through `closed`.
    ///
    /// # Errors
    /// - `NetworkUnreachable`: no route to `remote` goes through the interface.
    /// - `AddrNotAvailable`: every source address and port is in use for `remote`.
    /// - `QuotaExceeded`: the worker is at its limit of outgoing connections.
    /// - `ResourceBusy`: the [quiet time](crate::Builder::quiet_time) has not passed.
    pub fn connect(&mut self, remote: SocketAddr, state: H::State) -> io::Result<ConnectionId> {
        let Some(datapath) = &mut self.datapath else {
            return self.sides.connect_on_loopback(remote, state);
        };
        let options = datapath.shared.settings.socket;
        let id = datapath.connect(remote, &options)?;
        *self.sides.active.states.of(id) = state;
        Ok(ConnectionId { relayed: false, id })
    }

    /// Looks up one of this worker's connections and its state. Returns `None` if the connection
    /// has ended, or if the handler has closed it.
    pub fn connection(&mut self, id: ConnectionId) -> Option<(Connection<'_>, &mut H::State)> {
        let (conn, side) = match id.relayed {
            true => self.sides.relayed_connection(id.id)?,
            false => (
                self.datapath.as_mut()?.connection(id.id)?,
                &mut self.sides.active,
            ),
        };
        (!conn.is_released()).then(|| (Connection::new(conn, &side.turn), side.states.of(id.id)))
    }

    /// This worker's connections in a fixed order: all of them, or those that follow `after`.
    ///
    /// The list includes connections that the handler has closed but that have not ended yet.
    ///
    /// To visit very many connections without delaying packets, take a few at a time and pass the
    /// last ID as `after`.
    pub fn connections(&self, after: Option<ConnectionId>) -> impl Iterator<Item = ConnectionId> {
        let first = |relayed| match after {
            Some(after) if after.relayed == relayed => after.id.index() + 1,
            Some(after) if after.relayed => usize::MAX,
            _ => 0,
        };
        let named = |relayed| move |id| ConnectionId { relayed, id };
        let own = (self.datapath.as_ref()).map(|datapath| datapath.engine.ids(first(false)));
        let relayed = (self.sides.relay.as_ref()).map(|relay| relay.ids(first(true)));
        let own = own.into_iter().flatten().map(named(false));
        own.chain(relayed.into_iter().flatten().map(named(true)))
    }

    /// Accepts connections to `address` on this worker, and returns the address. If the port was 0,
    /// the result has the chosen port. To listen on all workers, use
    /// [`Builder::listen`](crate::Builder::listen).
    ///
    /// # Errors
    /// The port is in use or not permitted, or the address is not the interface's.
    pub fn listen(&mut self, address: impl Into<ListenAddr>) -> io::Result<ListenAddr> {
        let Some(datapath) = &mut self.datapath else {
            return self.sides.listen_on_loopback(address.into());
        };
        Ok(datapath
            .listen(address.into(), datapath.listen_options())?
            .0)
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
