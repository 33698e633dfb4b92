//! An ordinary axum application, served by hyper. Nothing here knows about Shunt.

use axum::Router;
use axum::routing::get;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};

pub fn app() -> Router {
    Router::new()
        .route("/plaintext", get(async || "Hello, World!"))
        .with_state(())
}

/// Speaks HTTP/1.1 or HTTP/2, as the client prefers.
pub async fn serve_connection(stream: impl AsyncRead + AsyncWrite + Unpin + 'static, app: Router) {
    let http = auto::Builder::new(TokioExecutor::new());
    // An error concerns only this client, which is gone by now.
    let _ = http
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(app))
        .await;
}
