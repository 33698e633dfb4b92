//! The counterpart of `tokio::net::TcpStream`.

use std::future::poll_fn;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{self, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::BufMut;
use shunt_ipc::channel::StreamOptions;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf, Ready};
use tokio::net::ToSocketAddrs;
use tokio::task::coop;

use super::local_client::LocalClient;
use super::names::first_that_works;
use super::provider::Provider;
use super::stack_stream::StackStream;

/// A TCP connection, which works on any thread and in any task.
///
/// It has the methods of `tokio::net::TcpStream`, with the same results. Reads and writes are safe
/// to cancel. Unread bytes reduce the peer's window.
///
/// Dropping the stream closes the connection as the kernel would, and written data is still
/// delivered. If there are unread bytes, the connection is reset instead. On Shunt's TCP, a panic
/// in the task that holds the stream also resets it.
pub struct TcpStream(pub(super) Socket);

pub(super) enum Socket {
    Stack(StackStream),
    /// With more, if it came by one of the stack's listeners.
    Kernel(tokio::net::TcpStream, Option<LocalClient>),
}

use Socket::{Kernel, Stack};

impl TcpStream {
    pub(super) fn on_stack(stream: StackStream) -> Self {
        Self(Stack(stream))
    }

    pub(super) fn from_local_client(
        stream: net::TcpStream,
        client: LocalClient,
    ) -> io::Result<Self> {
        let stream = tokio::net::TcpStream::from_std(stream)?;
        Ok(Self(Kernel(stream, Some(client))))
    }

    /// Connects to the first of the addresses that answers. Cancelling this ends the attempt.
    ///
    /// If the destination is not reached through the stack's interface, the connection uses the
    /// kernel.
    ///
    /// # Errors
    /// Those of a kernel socket, such as `ConnectionRefused`, and those of
    /// [`Worker::connect`](crate::Worker::connect). `NotConnected`: the stack has ended.
    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        first_that_works(address, Self::connect_one).await
    }

    async fn connect_one(address: SocketAddr) -> io::Result<Self> {
        if let Some(provider) = Provider::for_address(address)?
            && let Some(stream) = provider.connect(address, StreamOptions::default()).await?
        {
            return Ok(Self(Stack(stream)));
        }
        Ok(tokio::net::TcpStream::connect(address).await?.into())
    }

    /// Wraps a non-blocking kernel socket. It continues to use the kernel's TCP.
    pub fn from_std(stream: net::TcpStream) -> io::Result<Self> {
        tokio::net::TcpStream::from_std(stream).map(Self::from)
    }

    /// Returns the kernel socket.
    ///
    /// # Errors
    /// `Unsupported`: the connection uses Shunt's TCP, so it has no kernel socket.
    pub fn into_std(self) -> io::Result<net::TcpStream> {
        match self.0 {
            Stack(_) => Err(no_kernel_socket()),
            Kernel(stream, _) => stream.into_std(),
        }
    }

    /// The kernel socket, or `None` if the connection uses Shunt's TCP.
    pub fn as_kernel(&self) -> Option<&tokio::net::TcpStream> {
        match &self.0 {
            Stack(_) => None,
            Kernel(stream, _) => Some(stream),
        }
    }

    /// Waits for bytes, and copies them while leaving them to be read. Returns 0 at the end.
    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Kernel(stream, _) = &self.0 {
            return stream.peek(buffer).await;
        }
        let mut buffer = ReadBuf::new(buffer);
        poll_fn(|context| self.poll_peek(context, &mut buffer)).await
    }

    /// [`peek`](Self::peek), for use in a hand-written future.
    pub fn poll_peek(
        &self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<usize>> {
        match &self.0 {
            Stack(stream) => budgeted(context, |waker| stream.peek(waker, buffer)),
            Kernel(stream, _) => stream.poll_peek(context, buffer),
        }
    }

    /// Waits until one of the things in `interest` can be done. Any number of tasks may wait.
    pub async fn ready(&self, interest: Interest) -> io::Result<Ready> {
        match &self.0 {
            Stack(stream) => poll_fn(|context| poll_ready(stream, context, interest)).await,
            Kernel(stream, _) => stream.ready(interest).await,
        }
    }

    /// Waits until [`try_read`](Self::try_read) is worth calling.
    pub async fn readable(&self) -> io::Result<()> {
        self.ready(Interest::READABLE).await.map(drop)
    }

    /// Waits until [`try_write`](Self::try_write) is worth calling.
    pub async fn writable(&self) -> io::Result<()> {
        self.ready(Interest::WRITABLE).await.map(drop)
    }

    /// [`readable`](Self::readable), for use in a hand-written future.
    pub fn poll_read_ready(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &self.0 {
            Stack(stream) => poll_ready(stream, context, Interest::READABLE).map_ok(drop),
            Kernel(stream, _) => stream.poll_read_ready(context),
        }
    }

    /// [`writable`](Self::writable), for use in a hand-written future.
    pub fn poll_write_ready(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &self.0 {
            Stack(stream) => poll_ready(stream, context, Interest::WRITABLE).map_ok(drop),
            Kernel(stream, _) => stream.poll_write_ready(context),
        }
    }

    /// Reads what has arrived, or fails with `WouldBlock`. Returns 0 at the end.
    pub fn try_read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match &self.0 {
            Stack(stream) => try_read(stream, ReadBuf::new(buffer)),
            Kernel(stream, _) => stream.try_read(buffer),
        }
    }

    /// As [`try_read`](Self::try_read), filling each buffer in turn.
    pub fn try_read_vectored(&self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        match &self.0 {
            Stack(stream) => at_once(stream.read_vectored(buffers)),
            Kernel(stream, _) => stream.try_read_vectored(buffers),
        }
    }

    /// As [`try_read`](Self::try_read), and advances the buffer.
    pub fn try_read_buf<B: BufMut>(&self, buffer: &mut B) -> io::Result<usize> {
        match &self.0 {
            // SAFETY: a `ReadBuf` writes only initialised bytes, and `len` is how many it wrote.
            Stack(stream) => unsafe {
                let spare = buffer.chunk_mut().as_uninit_slice_mut();
                try_read(stream, ReadBuf::uninit(spare)).inspect(|len| buffer.advance_mut(*len))
            },
            Kernel(stream, _) => stream.try_read_buf(buffer),
        }
    }

    /// Writes what there is room for, or fails with `WouldBlock`.
    pub fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        match &self.0 {
            Stack(stream) => at_once(stream.write(None, &[IoSlice::new(bytes)])),
            Kernel(stream, _) => stream.try_write(bytes),
        }
    }

    /// As [`try_write`](Self::try_write), taking from each piece in turn.
    pub fn try_write_vectored(&self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        match &self.0 {
            Stack(stream) => at_once(stream.write(None, pieces)),
            Kernel(stream, _) => stream.try_write_vectored(pieces),
        }
    }

    /// For the halves, which share the stream. tokio's socket can be shared only in two steps.
    pub(super) fn poll_read_shared(
        &self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &self.0 {
            Stack(stream) => budgeted(context, |waker| stream.read(Some(waker), buffer)),
            Kernel(stream, _) => loop {
                ready!(stream.poll_read_ready(context))?;
                match stream.try_read_buf(buffer) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    outcome => return Poll::Ready(outcome.map(drop)),
                }
            },
        }
    }

    pub(super) fn poll_write_shared(
        &self,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &self.0 {
            Stack(stream) => budgeted(context, |waker| stream.write(Some(waker), pieces)),
            Kernel(stream, _) => loop {
                ready!(stream.poll_write_ready(context))?;
                match stream.try_write_vectored(pieces) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    outcome => return Poll::Ready(outcome),
                }
            },
        }
    }

    pub(super) fn shutdown_shared(&self) -> io::Result<()> {
        match &self.0 {
            Stack(stream) => stream.shutdown(),
            Kernel(stream, _) => {
                match socket2::SockRef::from(stream).shutdown(net::Shutdown::Write) {
                    Err(error) if error.kind() == io::ErrorKind::NotConnected => {}
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }
}

pub(super) fn no_kernel_socket() -> io::Error {
    let message = "this socket is Shunt's, and has no kernel socket behind it";
    io::Error::new(io::ErrorKind::Unsupported, message)
}

/// Takes from the task's budget, so that a socket that is always ready cannot starve other tasks.
#[inline]
pub(super) fn budgeted<R>(
    context: &mut Context<'_>,
    code: impl FnOnce(&Waker) -> Poll<R>,
) -> Poll<R> {
    let budget = ready!(coop::poll_proceed(context));
    let poll = code(context.waker());
    if poll.is_ready() {
        budget.made_progress();
    }
    poll
}

fn poll_ready(
    stream: &StackStream,
    context: &mut Context<'_>,
    interest: Interest,
) -> Poll<io::Result<Ready>> {
    budgeted(context, |waker| stream.ready(waker, interest))
}

fn at_once<T>(poll: Poll<io::Result<T>>) -> io::Result<T> {
    match poll {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
    }
}

fn try_read(stream: &StackStream, mut buffer: ReadBuf<'_>) -> io::Result<usize> {
    at_once(stream.read(None, &mut buffer)).map(|()| buffer.filled().len())
}

impl From<tokio::net::TcpStream> for TcpStream {
    fn from(stream: tokio::net::TcpStream) -> Self {
        Self(Kernel(stream, None))
    }
}

impl TryFrom<net::TcpStream> for TcpStream {
    type Error = io::Error;

    fn try_from(stream: net::TcpStream) -> io::Result<Self> {
        Self::from_std(stream)
    }
}

impl AsRef<Self> for TcpStream {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl AsyncRead for TcpStream {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &mut self.get_mut().0 {
            Stack(stream) => budgeted(context, |waker| stream.read(Some(waker), buffer)),
            Kernel(stream, _) => Pin::new(stream).poll_read(context, buffer),
        }
    }
}

impl AsyncWrite for TcpStream {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match &mut self.get_mut().0 {
            Stack(stream) => budgeted(context, |waker| {
                stream.write(Some(waker), &[IoSlice::new(bytes)])
            }),
            Kernel(stream, _) => Pin::new(stream).poll_write(context, bytes),
        }
    }

    #[inline]
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &mut self.get_mut().0 {
            Stack(stream) => budgeted(context, |waker| stream.write(Some(waker), pieces)),
            Kernel(stream, _) => Pin::new(stream).poll_write_vectored(context, pieces),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is written leaves with the worker's next turn, so there is nothing to flush.
    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.shutdown_shared())
    }
}
