//! The halves of a [`TcpStream`], as in `tokio::net::tcp`.

use std::error::Error;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{fmt, thread};

use bytes::BufMut;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf, Ready};

use super::stream::{Socket, TcpStream};

/// The reading half of [`TcpStream::split`].
#[derive(Debug)]
pub struct ReadHalf<'a>(&'a TcpStream);

/// The writing half of [`TcpStream::split`].
#[derive(Debug)]
pub struct WriteHalf<'a>(&'a TcpStream);

/// The reading half of [`TcpStream::into_split`].
#[derive(Debug)]
pub struct OwnedReadHalf(Arc<TcpStream>);

/// The writing half of [`TcpStream::into_split`]. Dropping it ends our side of the stream.
#[derive(Debug)]
pub struct OwnedWriteHalf(Arc<TcpStream>, ShutsDown);

#[derive(Debug, PartialEq)]
enum ShutsDown {
    OnDrop,
    Never,
}

/// The error of `reunite`: the two halves come from different streams.
#[derive(Debug)]
pub struct ReuniteError(pub OwnedReadHalf, pub OwnedWriteHalf);

impl TcpStream {
    /// Two halves that can read and write at the same time.
    pub fn split(&mut self) -> (ReadHalf<'_>, WriteHalf<'_>) {
        (ReadHalf(self), WriteHalf(self))
    }

    /// Two halves that can go to different tasks.
    pub fn into_split(self) -> (OwnedReadHalf, OwnedWriteHalf) {
        let stream = Arc::new(self);
        let reader = OwnedReadHalf(Arc::clone(&stream));
        (reader, OwnedWriteHalf(stream, ShutsDown::OnDrop))
    }
}

impl OwnedReadHalf {
    /// Puts the stream together again.
    pub fn reunite(self, other: OwnedWriteHalf) -> Result<TcpStream, ReuniteError> {
        if !Arc::ptr_eq(&self.0, &other.0) {
            return Err(ReuniteError(self, other));
        }
        other.forget();
        Ok(Arc::into_inner(self.0).expect("a stream has only two halves"))
    }
}

impl OwnedWriteHalf {
    /// Puts the stream together again.
    pub fn reunite(self, other: OwnedReadHalf) -> Result<TcpStream, ReuniteError> {
        other.reunite(self)
    }

    /// Drops this half without ending our side of the stream.
    pub fn forget(mut self) {
        self.1 = ShutsDown::Never;
    }
}

impl Drop for OwnedWriteHalf {
    fn drop(&mut self) {
        match &self.0.0 {
            _ if self.1 == ShutsDown::Never => {}
            // A FIN would make a reply that was cut short look complete.
            Socket::Stack(stream) if thread::panicking() => stream.abort(),
            socket => {
                if let Socket::Kernel(_, Some(client)) = socket {
                    client.reset_if_unfinished();
                }
                // An error means that the connection is over already.
                drop(self.0.shutdown_shared());
            }
        }
    }
}

impl fmt::Display for ReuniteError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the two halves belong to different streams")
    }
}

impl Error for ReuniteError {}

/// Methods that call the stream's own.
macro_rules! forward {
    ($(fn $name:ident$(<$param:ident: $bound:path>)?($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("See [`TcpStream::", stringify!($name), "`].")]
        pub fn $name$(<$param: $bound>)?(&self, $($argument: $type),*) -> $output {
            self.0.$name($($argument),*)
        }
    )*};
    ($(async fn $name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {$(
        #[doc = concat!("See [`TcpStream::", stringify!($name), "`].")]
        pub async fn $name(&self, $($argument: $type),*) -> io::Result<$output> {
            self.0.$name($($argument),*).await
        }
    )*};
}

macro_rules! any_half {
    ($($half:ty),*) => {$(
        impl $half {
            forward! {
                async fn ready(interest: Interest) -> Ready;
            }
            forward! {
                fn local_addr() -> io::Result<SocketAddr>;
                fn peer_addr() -> io::Result<SocketAddr>;
            }
        }

        impl AsRef<TcpStream> for $half {
            fn as_ref(&self) -> &TcpStream {
                &self.0
            }
        }
    )*};
}

macro_rules! reading_half {
    ($($half:ty),*) => {$(
        impl $half {
            forward! {
                async fn readable() -> ();
                async fn peek(buffer: &mut [u8]) -> usize;
            }
            forward! {
                fn poll_peek(context: &mut Context<'_>, buffer: &mut ReadBuf<'_>)
                    -> Poll<io::Result<usize>>;
                fn try_read(buffer: &mut [u8]) -> io::Result<usize>;
                fn try_read_vectored(buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize>;
                fn try_read_buf<B: BufMut>(buffer: &mut B) -> io::Result<usize>;
            }
        }

        impl AsyncRead for $half {
            fn poll_read(
                self: Pin<&mut Self>,
                context: &mut Context<'_>,
                buffer: &mut ReadBuf<'_>,
            ) -> Poll<io::Result<()>> {
                self.0.poll_read_shared(context, buffer)
            }
        }
    )*};
}

macro_rules! writing_half {
    ($($half:ty),*) => {$(
        impl $half {
            forward! {
                async fn writable() -> ();
            }
            forward! {
                fn try_write(bytes: &[u8]) -> io::Result<usize>;
                fn try_write_vectored(pieces: &[IoSlice<'_>]) -> io::Result<usize>;
            }
        }

        impl AsyncWrite for $half {
            fn poll_write(
                self: Pin<&mut Self>,
                context: &mut Context<'_>,
                bytes: &[u8],
            ) -> Poll<io::Result<usize>> {
                self.0.poll_write_shared(context, &[IoSlice::new(bytes)])
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                context: &mut Context<'_>,
                pieces: &[IoSlice<'_>],
            ) -> Poll<io::Result<usize>> {
                self.0.poll_write_shared(context, pieces)
            }

            fn is_write_vectored(&self) -> bool {
                true
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(()))
            }

            fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(self.0.shutdown_shared())
            }
        }
    )*};
}

any_half!(ReadHalf<'_>, WriteHalf<'_>, OwnedReadHalf, OwnedWriteHalf);
reading_half!(ReadHalf<'_>, OwnedReadHalf);
writing_half!(WriteHalf<'_>, OwnedWriteHalf);
