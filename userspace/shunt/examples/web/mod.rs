//! An ordinary axum application. Nothing here knows about Shunt.

use std::sync::LazyLock;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::{CONNECTION, UPGRADE};
use axum::response::IntoResponse;
use axum::routing::get;
use hyper_util::rt::TokioIo;

/// A reply that takes a while, to watch across a hot restart. Byte N is N modulo 251.
static DOWNLOAD: LazyLock<Vec<u8>> = LazyLock::new(|| (0..251).cycle().take(8 << 20).collect());

pub fn app() -> Router {
    Router::new()
        .route("/plaintext", get(async || "Hello, World!"))
        .route("/download", get(async || DOWNLOAD.as_slice()))
        .route("/echo", get(upgrade_to_echo))
        .with_state(())
}

/// Takes the connection over from HTTP, as a WebSocket does.
async fn upgrade_to_echo(request: Request) -> impl IntoResponse {
    tokio::spawn(async {
        let stream = hyper::upgrade::on(request)
            .await
            .map_err(std::io::Error::other)?;
        let (mut reader, mut writer) = tokio::io::split(TokioIo::new(stream));
        tokio::io::copy(&mut reader, &mut writer).await
    });
    (
        StatusCode::SWITCHING_PROTOCOLS,
        [(CONNECTION, "upgrade"), (UPGRADE, "echo")],
    )
}
