//! The counterpart of `tokio::net::TcpListener`.

use std::future::poll_fn;
use std::net::{self, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::{fmt, io};

use tokio::net::ToSocketAddrs;

use super::daemon_listener::DaemonListener;
use super::names::first_that_works;
use super::options::hop_limit;
use super::provider::Provider;
use super::stack_listener::StackListener;
use super::stream::{TcpStream, budgeted, no_kernel_socket};

/// Accepts connections, on any thread and in any task.
///
/// A listener receives the connections of all workers, and those of clients on this host. The
/// exception is a listener that is bound inside [`start_tokio`](crate::Builder::start_tokio), which
/// belongs to that worker. Each worker can then bind the same address, as with `SO_REUSEPORT`. If
/// only some workers bind it, the other workers pass new connections to them.
///
/// Dropping the listener refuses new connections, and resets those that were not yet accepted. This
/// process can bind the port again at once. Other programs can bind it after its last connection
/// has closed.
pub struct TcpListener(Backend);

enum Backend {
    Stack {
        listener: Arc<StackListener>,
        /// What accepted streams start with, or zero for the host's default.
        ttl: AtomicU8,
        zero_linger: bool,
    },
    Daemon(Box<DaemonListener>),
    Kernel(tokio::net::TcpListener),
}

impl TcpListener {
    /// Listens on the first of the addresses that works. Port 0 picks a free port.
    ///
    /// The listener is a kernel socket if the address is a loopback address, or has the zone of
    /// another interface.
    ///
    /// # Errors
    /// - `AddrInUse`: this program or another already has the port.
    /// - `AddrNotAvailable`: the address is not one of this host's.
    /// - `NotConnected`: the stack has ended.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        first_that_works(address, Self::bind_one).await
    }

    async fn bind_one(address: SocketAddr) -> io::Result<Self> {
        match Provider::for_address(address)? {
            Some(Provider::Workers(workers)) => {
                let workers = workers.all();
                let listener = StackListener::open(workers, address.into(), workers[0].defaults())?;
                Ok(Self::on_stack(listener, false))
            }
            Some(Provider::Daemon(attachment)) => {
                DaemonListener::bind(attachment, address).map(Self::on_daemon)
            }
            None => Ok(tokio::net::TcpListener::bind(address).await?.into()),
        }
    }

    pub(super) fn on_daemon(listener: DaemonListener) -> Self {
        Self(Backend::Daemon(Box::new(listener)))
    }

    pub(super) fn on_stack(listener: Arc<StackListener>, zero_linger: bool) -> Self {
        Self(Backend::Stack {
            ttl: AtomicU8::new(0),
            listener,
            zero_linger,
        })
    }

    /// Wraps a non-blocking kernel socket. It continues to use the kernel's TCP.
    pub fn from_std(listener: net::TcpListener) -> io::Result<Self> {
        tokio::net::TcpListener::from_std(listener).map(Self::from)
    }

    /// Returns the kernel socket.
    ///
    /// # Errors
    /// `Unsupported`: the listener uses Shunt's TCP, so it has no kernel socket.
    pub fn into_std(self) -> io::Result<net::TcpListener> {
        match self.0 {
            Backend::Stack { .. } | Backend::Daemon(_) => Err(no_kernel_socket()),
            Backend::Kernel(listener) => listener.into_std(),
        }
    }

    /// Waits for a connection, and returns it with the peer's address.
    ///
    /// This is safe to cancel: no connection is lost. While the stack is
    /// [stopping](super::stopping), it does not complete.
    ///
    /// # Errors
    /// Those of a kernel socket. `NotConnected`: the stack has ended.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        match &self.0 {
            Backend::Stack { .. } => poll_fn(|context| self.poll_accept(context)).await,
            Backend::Daemon(listener) => listener.accept().await,
            Backend::Kernel(listener) => {
                let (stream, peer) = listener.accept().await?;
                Ok((stream.into(), peer))
            }
        }
    }

    /// [`accept`](Self::accept), for use in a hand-written future.
    pub fn poll_accept(
        &self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        match &self.0 {
            Backend::Stack {
                listener,
                ttl,
                zero_linger,
            } => {
                let accepted = budgeted(context, |waker| listener.poll_accept(waker));
                if let Poll::Ready(Ok((stream, _))) = &accepted {
                    let ttl = ttl.load(Relaxed);
                    if ttl != 0 {
                        stream.set_ttl(ttl.into())?;
                    }
                    if *zero_linger {
                        stream.set_zero_linger()?;
                    }
                }
                accepted
            }
            Backend::Daemon(listener) => listener.poll_accept(context),
            Backend::Kernel(listener) => listener
                .poll_accept(context)
                .map_ok(|(stream, peer)| (stream.into(), peer)),
        }
    }

    /// The address that was bound, with the chosen port in place of 0.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Backend::Stack { listener, .. } => Ok(listener.address.into()),
            Backend::Daemon(listener) => listener.kernel.local_addr(),
            Backend::Kernel(listener) => listener.local_addr(),
        }
    }

    /// The time to live that accepted streams start with.
    pub fn ttl(&self) -> io::Result<u32> {
        match &self.0 {
            Backend::Stack { listener, ttl, .. } => Ok(listener.ttl(ttl.load(Relaxed))),
            Backend::Daemon(listener) => listener.kernel.ttl(),
            Backend::Kernel(listener) => listener.ttl(),
        }
    }

    /// Sets the time to live that accepted streams start with.
    pub fn set_ttl(&self, ttl: u32) -> io::Result<()> {
        match &self.0 {
            Backend::Stack { ttl: kept, .. } => hop_limit(ttl).map(|ttl| kept.store(ttl, Relaxed)),
            Backend::Daemon(listener) => listener.set_ttl(hop_limit(ttl)?),
            Backend::Kernel(listener) => listener.set_ttl(ttl),
        }
    }
}

impl From<tokio::net::TcpListener> for TcpListener {
    fn from(listener: tokio::net::TcpListener) -> Self {
        Self(Backend::Kernel(listener))
    }
}

impl TryFrom<net::TcpListener> for TcpListener {
    type Error = io::Error;

    fn try_from(listener: net::TcpListener) -> io::Result<Self> {
        Self::from_std(listener)
    }
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_tuple("TcpListener")
            .field(&self.local_addr().ok())
            .finish()
    }
}
