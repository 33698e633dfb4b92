//! An ordinary axum application. Nothing here knows about Shunt.

use std::sync::LazyLock;

use axum::Router;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::routing::get;

/// A reply that takes a while, to watch across a hot restart. Byte N is N modulo 251.
static DOWNLOAD: LazyLock<Vec<u8>> = LazyLock::new(|| (0..251).cycle().take(8 << 20).collect());

pub fn app() -> Router {
    Router::new()
        .route("/plaintext", get(async || "Hello, World!"))
        .route("/download", get(async || DOWNLOAD.as_slice()))
        .route(
            "/echo",
            get(async |upgrade: WebSocketUpgrade| upgrade.on_upgrade(echo)),
        )
        .with_state(())
}

/// Sends each message back. axum itself answers pings and the close.
async fn echo(mut socket: WebSocket) {
    while let Some(Ok(message)) = socket.recv().await {
        let is_data = matches!(message, Message::Text(_) | Message::Binary(_));
        if is_data && socket.send(message).await.is_err() {
            return;
        }
    }
}
