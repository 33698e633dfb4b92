//! An HTTP/1.1 and HTTP/2 server for axum and hyper that stops without failing a request.
//!
//! ```no_run
//! # async fn run(app: axum::Router) -> std::io::Result<()> {
//! let listener = shunt::tokio::TcpListener::bind("[::]:8080").await?;
//! shunt::tokio::http::serve(listener, app).await
//! # }
//! ```
//!
//! Once the stack is [stopping](super::stopping), as after a hot restart:
//!
//! - An HTTP/1.1 connection closes after its next reply, which says `Connection: close`.
//! - An HTTP/2 connection is sent `GOAWAY`, and finishes its streams.
//! - A connection with no request in progress closes after two idle seconds.
//! - An upgraded connection, such as a WebSocket, lives until it ends or the grace does.
//!
//! Like `axum::serve`, it sets no time limit on a request's head or on an idle connection.

mod activity;
mod early_poll;
mod stop_signal;

use std::error::Error;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::header::{CONNECTION, HeaderValue};
use http::{Method, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{oneshot, watch};

use self::activity::{Activity, InProgress, TrackedBody, TrackedStream};
use self::early_poll::{ServiceError, call_and_poll};
use self::stop_signal::{StopSignal, stack_has_ended, stack_is_stopping, stop_signal};
use super::{TcpListener, stopping};

/// Most errors are a lack of descriptors, which lasts until some connections have closed.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

type BoxError = Box<dyn Error + Send + Sync>;

/// Serves `app`, such as an `axum::Router`, with Nagle's algorithm off. Returns when the stack is
/// stopping and every connection has ended, or when the stack has.
///
/// With the `axum` feature, each request has `ConnectInfo<SocketAddr>`.
///
/// # Errors
/// No descriptor was left to find the stack with.
pub async fn serve<S, B>(listener: TcpListener, app: S) -> io::Result<()>
where
    S: tower_service::Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
    S::Future: Send,
    S::Error: Into<BoxError>,
    B: Body + Send + Unpin + 'static,
    B::Data: Send,
    B::Error: Into<BoxError>,
{
    let signal = match stop_signal() {
        Err(error) if error.kind() == io::ErrorKind::NotConnected => return Ok(()),
        signal => signal?,
    };
    let ((all_open, open), mut stop) = (watch::channel(()), pin!(stopping()));
    while let Some(accepted) = until(pin!(listener.accept()), stop.as_mut()).await {
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                use io::ErrorKind::{ConnectionAborted, ConnectionReset, NotConnected};
                match error.kind() {
                    NotConnected => break,
                    ConnectionAborted | ConnectionReset => continue,
                    _ => tracing::error!(%error, "cannot accept"),
                }
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        let app = TowerToHyperService::new(app.clone());
        let service = service_fn(move |request| app.call(with_peer(request, peer)));
        // If this fails the client has gone, which the first read shows.
        let _ = stream.set_nodelay(true);
        let (signal, open) = (signal.clone(), open.clone());
        tokio::spawn(async move {
            if let Err(error) = serve_until(stream, service, signal).await {
                tracing::debug!(%error, %peer, "a connection failed");
            }
            drop(open);
        });
    }
    drop((listener, open));
    until(pin!(all_open.closed()), pin!(stack_has_ended(signal))).await;
    Ok(())
}

/// Serves one connection, such as a TLS stream, with a hyper service. Returns when the connection
/// has ended, even if it was upgraded.
///
/// # Errors
/// hyper's, which concern only this connection.
pub async fn serve_connection<I, S, B>(stream: I, service: S) -> io::Result<()>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    S: Service<Request<Incoming>, Response = Response<B>>,
    S::Future: Send + 'static,
    S::Error: Into<BoxError>,
    B: Body + Send + Unpin + 'static,
    B::Data: Send,
    B::Error: Into<BoxError>,
{
    serve_until(stream, service, stop_signal()?).await
}

fn with_peer<B>(request: Request<B>, _peer: std::net::SocketAddr) -> Request<B> {
    #[cfg(feature = "axum")]
    let request = {
        let mut request = request;
        request
            .extensions_mut()
            .insert(axum::extract::ConnectInfo(_peer));
        request
    };
    request
}

async fn serve_until<I, S, B>(stream: I, service: S, signal: StopSignal) -> io::Result<()>
where
    I: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    S: Service<Request<Incoming>, Response = Response<B>>,
    S::Future: Send + 'static,
    S::Error: Into<BoxError>,
    B: Body + Send + Unpin + 'static,
    B::Data: Send,
    B::Error: Into<BoxError>,
{
    let (activity, (guard, stream_dropped)) = (Arc::<Activity>::default(), oneshot::channel());
    let stream = TokioIo::new(TrackedStream::new(stream, Arc::clone(&activity), guard));
    let of_requests = Arc::clone(&activity);
    let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let service = service_fn(move |request: Request<Incoming>| {
        let is_http2 = request.version() == Version::HTTP_2;
        let is_connect = request.method() == Method::CONNECT;
        let in_progress = InProgress::new(&of_requests, is_http2);
        let reply = call_and_poll(&service, request, &waker);
        async move {
            let mut reply = reply.await?;
            let status = reply.status();
            let upgrades =
                status == StatusCode::SWITCHING_PROTOCOLS || is_connect && status.is_success();
            if in_progress.is_stopping() && !is_http2 && !upgrades {
                reply
                    .headers_mut()
                    .insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, ServiceError>(reply.map(|body| TrackedBody::new(body, in_progress)))
        }
    });
    let may_close = async {
        stack_is_stopping(signal).await;
        activity.wait_until_closable().await;
    };
    {
        // Boxed, because spawning copies a task's future several times, and this is kilobytes.
        let mut connection = {
            let mut builder = auto::Builder::new(TokioExecutor::new());
            // WebSockets over HTTP/2 need this (RFC 8441).
            builder.http2().enable_connect_protocol();
            Box::pin(
                builder
                    .serve_connection_with_upgrades(stream, service)
                    .into_owned(),
            )
        };
        if let Some(outcome) = until(connection.as_mut(), pin!(may_close)).await {
            outcome.map_err(io::Error::other)?;
        } else {
            connection.as_mut().graceful_shutdown();
            connection.await.map_err(io::Error::other)?;
        }
    }
    // After an upgrade, the stream is the application's.
    let _ = stream_dropped.await;
    Ok(())
}

/// The output of `work`, or `None` if `limit` completes while `work` waits.
async fn until<T>(
    mut work: Pin<&mut impl Future<Output = T>>,
    mut limit: Pin<&mut impl Future<Output = ()>>,
) -> Option<T> {
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => limit.as_mut().poll(context).map(|()| None),
    })
    .await
}
