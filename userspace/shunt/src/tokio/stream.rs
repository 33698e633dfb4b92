//! The counterpart of `tokio::net::TcpStream`.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use std::{fmt, thread};

use shunt_tcp::{CloseReason, Conn, ConnId};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{ToSocketAddrs, lookup_host};
use tokio::task::coop;

use super::events::StreamState;
use super::listener::no_address;
use super::local::Home;
use crate::errors::from_close;
use crate::{Connection, Keepalive, Status};

/// A TCP connection, on the worker that accepted or dialled it.
///
/// Reads and writes are safe to cancel, and bytes that are not read close the peer's window. For
/// separate halves, use `tokio::io::split`.
///
/// Dropping it closes it as the kernel would: what was written is still delivered, unless received
/// bytes are unread, which resets it. A panic in the task that holds it resets it too.
///
/// Besides the errors that a kernel socket gives, every method can fail with `Unsupported` on a
/// thread other than its worker.
pub struct TcpStream {
    home: Home,
    id: ConnId,
}

impl TcpStream {
    pub(super) fn new(home: Home, id: ConnId) -> Self {
        Self { home, id }
    }

    /// Connects to the first of the addresses that answers. Cancelling this ends the attempt.
    ///
    /// # Errors
    /// Those of [`Worker::connect`](crate::Worker::connect), and `ConnectionRefused`,
    /// `HostUnreachable` or `TimedOut`.
    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        let mut outcome = Err(no_address());
        for address in lookup_host(address).await? {
            outcome = Self::connect_one(address).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn connect_one(address: SocketAddr) -> io::Result<Self> {
        let home = Home::current()?;
        let id = home.enter(|local| {
            let id = local.datapath.connect(address, &local.socket_options())?;
            *local.events.streams.of(id) = StreamState::default();
            Ok(id)
        })?;
        let stream = Self::new(home, id);
        poll_fn(|context| {
            stream.poll_with(context, |context, conn, state| match conn.close_reason() {
                Some(reason) if !state.connected => Poll::Ready(from_close(reason)),
                None if !state.connected => state.writer.wait(context),
                _ => Poll::Ready(Ok(())),
            })
        })
        .await?;
        Ok(stream)
    }

    /// Our address and port.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.with(|connection, _| connection.local_addr())
    }

    /// The peer's address and port.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.with(|connection, _| connection.peer_addr())
    }

    /// Its state, round-trip time, windows and retransmissions.
    pub fn status(&self) -> io::Result<Status> {
        self.with(|connection, _| connection.status())
    }

    /// Whether Nagle's algorithm is off. As with tokio, it starts on.
    pub fn nodelay(&self) -> io::Result<bool> {
        self.with(|connection, _| connection.conn.options().nodelay)
    }

    /// With `true`, small writes leave without waiting for earlier ones to be acknowledged.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.with(|connection, _| connection.set_nodelay(nodelay))
    }

    /// Probes the peer when the connection is silent. This starts off.
    pub fn set_keepalive(&self, keepalive: Option<Keepalive>) -> io::Result<()> {
        self.with(|connection, _| connection.set_keepalive(keepalive))
    }

    /// See [`Connection::set_user_timeout`].
    pub fn set_user_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.with(|connection, _| connection.set_user_timeout(timeout))
    }

    /// Makes dropping the stream reset the connection.
    pub fn set_zero_linger(&self) -> io::Result<()> {
        self.with(|_, state| state.reset_on_drop = true)
    }

    /// Waits for bytes, and copies them while leaving them to be read. Returns 0 at the end.
    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut buffer = ReadBuf::new(buffer);
        poll_fn(|context| {
            self.poll_with(context, |context, conn, state| {
                copy_unread(context, conn, state, &mut buffer)
            })
        })
        .await
    }

    #[inline]
    fn with<R>(
        &self,
        code: impl FnOnce(&mut Connection<'_>, &mut StreamState) -> R,
    ) -> io::Result<R> {
        self.home.enter(|local| {
            let clock = &local.datapath.clock;
            // The slot is ours until we release it, unless the stack is ending.
            let conn = local.datapath.engine.connection(self.id, clock.engine_now);
            let mut connection =
                Connection::new(conn.ok_or(io::ErrorKind::ConnectionAborted)?, clock.now);
            Ok(code(&mut connection, local.events.streams.of(self.id)))
        })
    }

    /// Takes from the task's budget, so that a stream that is always ready cannot starve the worker.
    #[inline]
    fn poll_with<R>(
        &self,
        context: &mut Context<'_>,
        code: impl FnOnce(&Context<'_>, &mut Conn<'_>, &mut StreamState) -> Poll<io::Result<R>>,
    ) -> Poll<io::Result<R>> {
        let budget = ready!(coop::poll_proceed(context));
        let poll = self
            .with(|connection, state| code(context, &mut connection.conn, state))
            .unwrap_or_else(|error| Poll::Ready(Err(error)));
        if poll.is_ready() {
            budget.made_progress();
        }
        poll
    }
}

/// Bytes come first, then an error if there was one, and then the end of the stream for ever.
#[inline]
fn copy_unread(
    context: &Context<'_>,
    conn: &mut Conn<'_>,
    state: &mut StreamState,
    buffer: &mut ReadBuf<'_>,
) -> Poll<io::Result<usize>> {
    let unread = conn.unread();
    if unread.is_empty() && !conn.peer_closed() {
        match conn.close_reason() {
            Some(reason) => state.take_error(reason)?,
            None => return state.reader.wait(context),
        }
    }
    let len = unread.len().min(buffer.remaining());
    buffer.put_slice(&unread[..len]);
    Poll::Ready(Ok(len))
}

/// As on Linux, a reset after the peer's FIN is a broken pipe, and so is every later failure.
#[cold]
fn write_error(conn: &Conn<'_>, state: &mut StreamState) -> io::Error {
    conn.close_reason()
        .filter(|reason| *reason != CloseReason::Reset || !conn.peer_closed())
        .and_then(|reason| state.take_error(reason).err())
        .unwrap_or_else(|| io::Error::from_raw_os_error(libc::EPIPE))
}

impl AsyncRead for TcpStream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_with(context, |context, conn, state| {
            copy_unread(context, conn, state, buffer).map_ok(|len| conn.consume(len))
        })
    }
}

impl AsyncWrite for TcpStream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    #[inline]
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_with(context, |context, conn, state| {
            let mut written = 0;
            for piece in pieces {
                let Ok(taken) = conn.send(piece) else {
                    return Poll::Ready(Err(write_error(conn, state)));
                };
                written += taken;
                if taken < piece.len() {
                    if written == 0 {
                        return state.writer.wait(context);
                    }
                    break;
                }
            }
            Poll::Ready(Ok(written))
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is written leaves at the end of the worker's turn, so there is nothing to flush.
    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.with(|connection, _| connection.shutdown()))
    }
}

impl Drop for TcpStream {
    fn drop(&mut self) {
        let (id, panicking) = (self.id, thread::panicking());
        self.home.send(move |datapath, events| {
            let Some(mut conn) = datapath.engine.connection(id, datapath.clock.engine_now) else {
                return;
            };
            events.panics += u64::from(panicking);
            if std::mem::take(events.streams.of(id)).reset_on_drop || panicking {
                conn.abort();
            } else {
                conn.release();
            }
        });
    }
}

impl fmt::Debug for TcpStream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("TcpStream")
            .field("local", &self.local_addr().ok())
            .field("peer", &self.peer_addr().ok())
            .finish()
    }
}
