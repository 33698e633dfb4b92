//! The counterpart of `tokio::net::TcpListener`.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::{fmt, io};

use shunt_tcp::ListenerId;
use tokio::net::{ToSocketAddrs, lookup_host};

use super::TcpStream;
use super::events::Backlog;
use super::local::Home;
use crate::{Connection, ListenAddr};

/// Accepts connections on the worker that made it.
///
/// Each worker may bind the same address, as with `SO_REUSEPORT`, and then accepts the connections
/// that arrive on its own queues. If only some do, the others pass new connections on to them.
///
/// Dropping it refuses new connections, and resets those that were not yet accepted. The port
/// stays reserved in the kernel until the stack ends, and can be bound here again meanwhile.
pub struct TcpListener {
    home: Home,
    id: ListenerId,
    address: ListenAddr,
}

impl TcpListener {
    /// Listens on the first of the addresses that works. Port 0 picks a free port.
    ///
    /// # Errors
    /// - `AddrInUse`: this worker or another program already has the port.
    /// - `AddrNotAvailable`: the address is not one of the interface's.
    /// - `Unsupported`: this thread is not a worker.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        let mut outcome = Err(no_address());
        for address in lookup_host(address).await? {
            outcome = Self::bind_one(address.into());
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn bind_one(address: ListenAddr) -> io::Result<Self> {
        let home = Home::current()?;
        let (address, id) = home.enter(|local| {
            let (address, listener) = local.datapath.listen(address, local.socket_options())?;
            local.events.backlogs.push(Backlog {
                listener,
                ready: Default::default(),
                acceptors: Vec::new(),
            });
            Ok((address, listener))
        })?;
        Ok(Self { home, id, address })
    }

    /// Waits for a connection, and returns it with the peer's address.
    ///
    /// This is safe to cancel: no connection is lost. Once the stack is
    /// [stopping](super::stopping), it never completes.
    ///
    /// # Errors
    /// `Unsupported` on a thread other than the listener's worker.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        poll_fn(|context| self.poll_accept(context)).await
    }

    /// [`accept`](Self::accept), for use in a hand-written future.
    pub fn poll_accept(
        &self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        let accepted = self.home.enter(|local| {
            let Some(backlog) = local.events.backlog(self.id) else {
                return Ok(None);
            };
            while let Some(id) = backlog.ready.pop_front() {
                let clock = &local.datapath.clock;
                if let Some(mut conn) = local.datapath.engine.connection(id, clock.engine_now) {
                    conn.accept();
                    return Ok(Some((id, Connection::new(conn, clock.now).peer_addr())));
                }
            }
            if !backlog
                .acceptors
                .iter()
                .any(|waker| waker.will_wake(context.waker()))
            {
                backlog.acceptors.push(context.waker().clone());
            }
            Ok(None)
        })?;
        match accepted {
            Some((id, peer)) => Poll::Ready(Ok((TcpStream::new(self.home.clone(), id), peer))),
            None => Poll::Pending,
        }
    }

    /// The address that was bound, with the chosen port in place of 0.
    ///
    /// # Errors
    /// None. The `Result` is there to match tokio.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address.into())
    }
}

impl Drop for TcpListener {
    fn drop(&mut self) {
        let (id, address) = (self.id, self.address);
        self.home.send(move |datapath, events| {
            for backlog in events
                .backlogs
                .extract_if(.., |backlog| backlog.listener == id)
            {
                backlog.abandon(datapath);
                datapath.unlisten(address);
            }
        });
    }
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_tuple("TcpListener")
            .field(&self.address)
            .finish()
    }
}

pub(super) fn no_address() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "the name has no address")
}
