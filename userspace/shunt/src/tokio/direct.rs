//! A stream on its worker's own thread, where it uses the engine's buffers as a kernel socket would.
//!
//! An operation that cannot go on returns `Pending`, and has its waker woken if it was given one.

use std::io::{self, IoSlice, IoSliceMut};
use std::task::{Poll, Waker, ready};

use shunt_runtime::errors::from_close;
use shunt_tcp::{CloseReason, Conn};
use tokio::io::{Interest, ReadBuf, Ready};

use super::channel_stream::any_ready;
use super::events::StreamState;

pub(super) struct Direct<'a> {
    pub(super) conn: Conn<'a>,
    pub(super) state: &'a mut StreamState,
}

impl Direct<'_> {
    fn has_room(&mut self) -> bool {
        let has_room = self.conn.send_room() > 0;
        if !has_room {
            self.conn.want_writable();
        }
        has_room
    }

    pub(super) fn shutdown(&mut self) {
        self.conn.shutdown();
        self.state.writer.wake();
    }

    /// Why the connection failed, the first time that this is asked.
    pub(super) fn take_error(&mut self) -> io::Result<()> {
        match self.conn.close_reason() {
            Some(reason) if !std::mem::replace(&mut self.state.error_reported, true) => {
                from_close(reason)
            }
            _ => Ok(()),
        }
    }

    pub(super) fn poll_connected(&mut self, waker: &Waker) -> Poll<io::Result<()>> {
        if self.state.connected {
            return Poll::Ready(Ok(()));
        }
        if let Some(reason) = self.conn.close_reason() {
            return Poll::Ready(from_close(reason));
        }
        self.state.writer.wait(waker);
        Poll::Pending
    }

    #[inline]
    fn is_read_closed(&self) -> bool {
        self.conn.peer_closed() || self.conn.close_reason().is_some()
    }

    /// Bytes come first, then an error if there was one, and then the end of the stream for ever.
    #[inline]
    pub(super) fn peek(
        &mut self,
        waker: Option<&Waker>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<usize>> {
        let unread = self.conn.unread();
        if !unread.is_empty() {
            let len = unread.len().min(buffer.remaining());
            buffer.put_slice(&unread[..len]);
            return Poll::Ready(Ok(len));
        }
        if !self.is_read_closed() {
            if let Some(waker) = waker {
                self.state.reader.wait(waker);
            }
            return Poll::Pending;
        }
        if !self.conn.peer_closed() {
            self.take_error()?;
        }
        Poll::Ready(Ok(0))
    }

    #[inline]
    pub(super) fn read(
        &mut self,
        waker: Option<&Waker>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.peek(waker, buffer)
            .map_ok(|len| self.conn.consume(len))
    }

    pub(super) fn read_vectored(
        &mut self,
        buffers: &mut [IoSliceMut<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut total = 0;
        for buffer in buffers {
            // An error must not take the place of the bytes before it.
            if total > 0 && self.conn.unread().is_empty() {
                break;
            }
            let mut buffer = ReadBuf::new(buffer);
            ready!(self.read(None, &mut buffer))?;
            total += buffer.filled().len();
        }
        Poll::Ready(Ok(total))
    }

    #[inline]
    pub(super) fn write(
        &mut self,
        waker: Option<&Waker>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut written = 0;
        for piece in pieces {
            let Ok(taken) = self.conn.send(piece) else {
                return Poll::Ready(Err(self.write_error()));
            };
            written += taken;
            if taken < piece.len() {
                if written > 0 {
                    break;
                }
                if let Some(waker) = waker {
                    self.state.writer.wait(waker);
                }
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(written))
    }

    /// As on Linux, a reset after the peer's FIN is a broken pipe, and so is every later failure.
    #[inline]
    fn write_error(&mut self) -> io::Error {
        let after_fin =
            self.conn.peer_closed() && self.conn.close_reason() == Some(CloseReason::Reset);
        let error = if after_fin { Ok(()) } else { self.take_error() };
        (error.err()).unwrap_or_else(|| io::Error::from_raw_os_error(libc::EPIPE))
    }

    pub(super) fn poll_ready(&mut self, waker: &Waker, interest: Interest) -> Poll<Ready> {
        let (reads, writes) = (interest.is_readable(), interest.is_writable());
        let (ended, closed) = (self.is_read_closed(), self.conn.close_reason());
        let failed = closed.is_some_and(|reason| reason != CloseReason::Finished);
        let can_read = reads && (ended || !self.conn.unread().is_empty());
        let can_write = writes && (self.has_room() || self.conn.send(&[]).is_err());
        let ready = any_ready([
            (can_read, Ready::READABLE),
            (reads && ended, Ready::READ_CLOSED),
            (can_write, Ready::WRITABLE),
            (writes && closed.is_some(), Ready::WRITE_CLOSED),
            (interest.is_error() && failed, Ready::ERROR),
        ]);
        if ready.is_ready() {
            return ready;
        }
        if reads || !writes {
            self.state.reader.wait(waker);
        }
        if writes {
            self.state.writer.wait(waker);
        }
        Poll::Pending
    }
}
