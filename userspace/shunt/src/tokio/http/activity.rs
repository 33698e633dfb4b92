//! Tells an idle HTTP connection from one that is in use.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::{Body, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const CHECKS_UNTIL_IDLE: u32 = 4;

#[derive(Default)]
pub(super) struct Activity {
    is_stopping: AtomicBool,
    is_http2: AtomicBool,
    requests: AtomicUsize,
    /// Since the last check.
    has_moved_bytes: AtomicBool,
    is_write_blocked: AtomicBool,
}

impl Activity {
    /// Call when the stack stops. Completes when hyper's graceful shutdown can fail no request.
    pub(super) async fn wait_until_closable(&self) {
        self.is_stopping.store(true, Relaxed);
        let mut idle_checks = 0;
        while idle_checks < CHECKS_UNTIL_IDLE && !self.is_http2.load(Relaxed) {
            self.has_moved_bytes.store(false, Relaxed);
            tokio::time::sleep(CHECK_INTERVAL).await;
            let is_busy = self.has_moved_bytes.load(Relaxed)
                || self.is_write_blocked.load(Relaxed)
                || self.requests.load(Relaxed) > 0;
            idle_checks = if is_busy { 0 } else { idle_checks + 1 };
        }
    }

    fn note_write<T>(&self, poll: Poll<T>) -> Poll<T> {
        self.has_moved_bytes.store(true, Relaxed);
        self.is_write_blocked.store(poll.is_pending(), Relaxed);
        poll
    }
}

/// A request, from its head to the end of its reply's body.
pub(super) struct InProgress(Arc<Activity>);

impl InProgress {
    pub(super) fn new(activity: &Arc<Activity>, is_http2: bool) -> Self {
        activity.is_http2.store(is_http2, Relaxed);
        activity.requests.fetch_add(1, Relaxed);
        Self(Arc::clone(activity))
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.0.is_stopping.load(Relaxed)
    }
}

impl Drop for InProgress {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

pub(super) struct TrackedBody<B> {
    body: B,
    _request: InProgress,
}

impl<B> TrackedBody<B> {
    pub(super) fn new(body: B, _request: InProgress) -> Self {
        Self { body, _request }
    }
}

impl<B: Body + Unpin> Body for TrackedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub(super) struct TrackedStream<I> {
    stream: I,
    activity: Arc<Activity>,
    /// Its receiver learns that the stream has been dropped.
    _guard: oneshot::Sender<()>,
}

impl<I> TrackedStream<I> {
    pub(super) fn new(stream: I, activity: Arc<Activity>, _guard: oneshot::Sender<()>) -> Self {
        Self {
            stream,
            activity,
            _guard,
        }
    }
}

impl<I: AsyncRead + Unpin> AsyncRead for TrackedStream<I> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(context, buffer);
        if poll.is_ready() {
            self.activity.has_moved_bytes.store(true, Relaxed);
        }
        poll
    }
}

impl<I: AsyncWrite + Unpin> AsyncWrite for TrackedStream<I> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.activity.note_write(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(context, pieces);
        self.activity.note_write(poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
