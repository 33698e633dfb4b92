//! An ordinary axum application. Nothing here knows about Shunt.

use axum::Router;
use axum::routing::get;

pub fn app() -> Router {
    Router::new()
        .route("/plaintext", get(async || "Hello, World!"))
        .with_state(())
}
