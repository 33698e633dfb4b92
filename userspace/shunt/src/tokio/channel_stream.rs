//! A stream whose bytes go through a channel, as a task uses it.
//!
//! An operation that cannot go on returns `Pending`, and has its waker woken if it was given one.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use libc::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP};
use shunt_ipc::channel::Progress;
use shunt_ipc::client::{Change, Observer, Stream};
use shunt_runtime::shared::lock;
use tokio::io::{Interest, ReadBuf, Ready};

use super::wake_queue::WakeQueue;
use super::wakers::Wakers;

pub(super) const READER: Change = Change {
    reader: true,
    writer: false,
};
const WRITER: Change = Change {
    reader: false,
    writer: true,
};

/// No worker takes this lock.
#[derive(Default)]
pub(super) struct Waiters(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    readers: Wakers,
    writers: Wakers,
    /// Set if all of them have this queue.
    queue: Option<Arc<WakeQueue>>,
}

impl Waiters {
    #[inline]
    pub(super) fn add(&self, waker: &Waker, change: Change) {
        let queue = WakeQueue::of(waker);
        let mut waiting = lock(&self.0);
        if waiting.queue.as_ref().map(Arc::as_ptr) != queue.as_ref().map(Arc::as_ptr) {
            let is_only = waiting.readers.is_empty() && waiting.writers.is_empty();
            waiting.queue = queue.filter(|_| is_only);
        }
        let crowded = [
            change.reader.then(|| waiting.readers.add(waker)),
            change.writer.then(|| waiting.writers.add(waker)),
        ];
        drop(waiting);
        for mut others in crowded.into_iter().flatten().flatten() {
            others.wake();
        }
    }

    #[inline]
    fn has(&self, waker: &Waker, change: Change) -> bool {
        let waiting = lock(&self.0);
        (!change.reader || waiting.readers.contains(waker))
            && (!change.writer || waiting.writers.contains(waker))
    }

    /// Makes `attempt`, and again once the task is sure to be woken.
    #[inline]
    pub(super) fn poll<T>(
        &self,
        waker: &Waker,
        change: Change,
        mut attempt: impl FnMut() -> Poll<T>,
    ) -> Poll<T> {
        if let Poll::Ready(result) = attempt() {
            return Poll::Ready(result);
        }
        // A change since the attempt would have taken the waker, or has yet to.
        if self.has(waker, change) {
            return Poll::Pending;
        }
        self.add(waker, change);
        attempt()
    }
}

impl Observer for Waiters {
    #[inline]
    fn notify(&self, change: Change) {
        let mut guard = lock(&self.0);
        let (waiting, mut others) = (&mut *guard, Wakers::default());
        for (is_due, wakers) in [
            (change.reader, &mut waiting.readers),
            (change.writer, &mut waiting.writers),
        ] {
            if is_due && !wakers.is_empty() {
                waiting.queue.as_ref().inspect(|it| it.take_from(wakers));
                others.take_from(wakers);
            }
        }
        drop(guard);
        others.wake();
    }

    fn reset(&self) {
        let _outside_the_lock = std::mem::take(&mut *lock(&self.0));
    }
}

pub(super) struct ChannelStream(pub(super) Stream<Waiters>);

#[inline]
fn unless_blocked<T>(outcome: io::Result<T>) -> Poll<io::Result<T>> {
    match outcome {
        Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => Poll::Pending,
        outcome => Poll::Ready(outcome),
    }
}

impl ChannelStream {
    #[inline]
    fn poll<T>(
        &self,
        waker: Option<&Waker>,
        change: Change,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        match waker {
            Some(waker) => (self.0.observer()).poll(
                waker,
                change,
                #[inline(always)]
                || unless_blocked(attempt()),
            ),
            None => unless_blocked(attempt()),
        }
    }

    #[inline]
    pub(super) fn read(
        &self,
        waker: Option<&Waker>,
        buffer: &mut ReadBuf<'_>,
        peek: bool,
    ) -> Poll<io::Result<usize>> {
        self.poll(
            waker,
            READER,
            #[inline(always)]
            || {
                if self.0.has_bytes() == Some(false) {
                    return Err(io::Error::from_raw_os_error(libc::EAGAIN));
                }
                // SAFETY: `read` writes only initialised bytes, and `len` is how many it wrote.
                unsafe {
                    let len = self.0.read(buffer.unfilled_mut(), peek)?;
                    buffer.assume_init(len);
                    buffer.advance(len);
                    Ok(len)
                }
            },
        )
    }

    pub(super) fn read_vectored(&self, buffers: &mut [IoSliceMut<'_>]) -> Poll<io::Result<usize>> {
        unless_blocked(self.0.read_vectored(buffers, false))
    }

    #[inline]
    pub(super) fn write(
        &self,
        waker: Option<&Waker>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(waker, WRITER, || self.0.write(pieces))
    }

    pub(super) fn poll_connected(&self, waker: &Waker) -> Poll<io::Result<()>> {
        self.poll(Some(waker), WRITER, || match self.0.progress() {
            progress if progress.has(Progress::CONNECTED) => Ok(()),
            progress if progress.has(Progress::ENDED) => {
                Err((self.0.take_error()).unwrap_or_else(|| ErrorKind::ConnectionAborted.into()))
            }
            _ => Err(io::Error::from_raw_os_error(libc::EAGAIN)),
        })
    }

    pub(super) fn poll_ready(&self, waker: &Waker, interest: Interest) -> Poll<Ready> {
        let (reads, writes) = (interest.is_readable(), interest.is_writable());
        let events = if reads { POLLIN | POLLRDHUP } else { 0 } | if writes { POLLOUT } else { 0 };
        let change = Change {
            reader: reads || !writes,
            writer: writes,
        };
        self.0.observer().poll(waker, change, || {
            let (found, progress) = (self.0.poll(events), self.0.progress());
            let is_closed = progress.has(Progress::ENDED) || found & POLLHUP != 0;
            let has_failed = found & POLLERR != 0 || progress.error != 0;
            let flags = [
                (found & POLLIN != 0, Ready::READABLE),
                (found & POLLRDHUP != 0, Ready::READ_CLOSED),
                (found & POLLOUT != 0, Ready::WRITABLE),
                (writes && is_closed, Ready::WRITE_CLOSED),
                (interest.is_error() && has_failed, Ready::ERROR),
            ];
            any_ready(flags)
        })
    }
}

/// The flags that hold, if any does.
pub(super) fn any_ready(flags: [(bool, Ready); 5]) -> Poll<Ready> {
    let holding = flags.into_iter().filter(|(holds, _)| *holds);
    (holding.map(|(_, flag)| flag).reduce(|all, flag| all | flag))
        .map_or(Poll::Pending, Poll::Ready)
}
