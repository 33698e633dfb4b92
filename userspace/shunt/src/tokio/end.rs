//! What reads and writes give, as on a kernel socket, wherever a stream's bytes are kept.
//!
//! An operation that cannot go on returns `Pending`, and has its waker woken if it was given one.

use std::io::{self, IoSlice, IoSliceMut};
use std::task::{Poll, Waker, ready};

use shunt_runtime::errors::from_close;
use shunt_tcp::CloseReason;
use tokio::io::{Interest, ReadBuf, Ready};

/// Our end of a connection: the engine's own buffers, or a pipe to them.
pub(super) trait End {
    fn is_connected(&self) -> bool;
    fn close_reason(&self) -> Option<CloseReason>;
    /// Whether the peer's FIN has arrived, even if bytes before it are unread.
    fn peer_closed(&self) -> bool;
    fn error_reported(&mut self) -> &mut bool;

    /// `wanted` is how much the reader has room for.
    fn unread(&mut self, wanted: usize) -> &[u8];
    /// Whether bytes have arrived that `unread` does not show yet.
    fn has_more(&self) -> bool;
    fn consume(&mut self, len: usize);
    fn wait_to_read(&mut self, waker: &Waker);

    /// How much was taken, or `None` if nothing ever will be.
    fn send(&mut self, bytes: &[u8]) -> Option<usize>;
    fn has_room(&mut self) -> bool;
    fn shutdown(&mut self);
    fn wait_to_write(&mut self, waker: &Waker);

    /// Why the connection failed, the first time that this is asked.
    fn take_error(&mut self) -> io::Result<()> {
        match self.close_reason() {
            Some(reason) if !std::mem::replace(self.error_reported(), true) => from_close(reason),
            _ => Ok(()),
        }
    }

    fn poll_connected(&mut self, waker: &Waker) -> Poll<io::Result<()>> {
        if self.is_connected() {
            return Poll::Ready(Ok(()));
        }
        if let Some(reason) = self.close_reason() {
            return Poll::Ready(from_close(reason));
        }
        self.wait_to_write(waker);
        Poll::Pending
    }

    #[inline]
    fn is_read_closed(&self) -> bool {
        !self.has_more() && (self.peer_closed() || self.close_reason().is_some())
    }

    /// Bytes come first, then an error if there was one, and then the end of the stream for ever.
    #[inline]
    fn peek(&mut self, waker: Option<&Waker>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        let unread = self.unread(buffer.remaining());
        if !unread.is_empty() {
            let len = unread.len().min(buffer.remaining());
            buffer.put_slice(&unread[..len]);
            return Poll::Ready(Ok(len));
        }
        if !self.is_read_closed() {
            if let Some(waker) = waker {
                self.wait_to_read(waker);
            }
            return Poll::Pending;
        }
        if !self.peer_closed() {
            self.take_error()?;
        }
        Poll::Ready(Ok(0))
    }

    #[inline]
    fn read(&mut self, waker: Option<&Waker>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.peek(waker, buffer).map_ok(|len| self.consume(len))
    }

    fn read_vectored(&mut self, buffers: &mut [IoSliceMut<'_>]) -> Poll<io::Result<usize>> {
        let mut total = 0;
        for buffer in buffers {
            // An error must not take the place of the bytes before it.
            if total > 0 && self.unread(buffer.len()).is_empty() {
                break;
            }
            let mut buffer = ReadBuf::new(buffer);
            ready!(self.read(None, &mut buffer))?;
            total += buffer.filled().len();
        }
        Poll::Ready(Ok(total))
    }

    #[inline]
    fn write(&mut self, waker: Option<&Waker>, pieces: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let mut written = 0;
        for piece in pieces {
            let Some(taken) = self.send(piece) else {
                return Poll::Ready(Err(self.write_error()));
            };
            written += taken;
            if taken < piece.len() {
                if written > 0 {
                    break;
                }
                if let Some(waker) = waker {
                    self.wait_to_write(waker);
                }
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(written))
    }

    /// As on Linux, a reset after the peer's FIN is a broken pipe, and so is every later failure.
    #[inline]
    fn write_error(&mut self) -> io::Error {
        let after_fin = self.peer_closed() && self.close_reason() == Some(CloseReason::Reset);
        let error = if after_fin { Ok(()) } else { self.take_error() };
        (error.err()).unwrap_or_else(|| io::Error::from_raw_os_error(libc::EPIPE))
    }

    fn poll_ready(&mut self, waker: &Waker, interest: Interest) -> Poll<Ready> {
        let (reads, writes) = (interest.is_readable(), interest.is_writable());
        let (ended, closed) = (self.is_read_closed(), self.close_reason());
        let failed = closed.is_some_and(|reason| reason != CloseReason::Finished);
        let can_read = reads && (ended || !self.unread(1).is_empty());
        let can_write = writes && (self.has_room() || self.send(&[]).is_none());
        let mut ready = Ready::EMPTY;
        for (holds, flag) in [
            (can_read, Ready::READABLE),
            (reads && ended, Ready::READ_CLOSED),
            (can_write, Ready::WRITABLE),
            (writes && closed.is_some(), Ready::WRITE_CLOSED),
            (interest.is_error() && failed, Ready::ERROR),
        ] {
            if holds {
                ready |= flag;
            }
        }
        if !ready.is_empty() {
            return Poll::Ready(ready);
        }
        if reads || !writes {
            self.wait_to_read(waker);
        }
        if writes {
            self.wait_to_write(waker);
        }
        Poll::Pending
    }
}
