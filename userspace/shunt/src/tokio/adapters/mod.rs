//! The traits by which other crates take a listener or a stream. Each is behind its feature.

#[cfg(feature = "axum")]
mod axum;
#[cfg(feature = "hyper-util")]
pub(super) mod hyper_util;
#[cfg(feature = "tonic")]
pub(super) mod tonic;
