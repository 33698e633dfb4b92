//! [`TcpListener`] and [`TcpStream`] for tokio, named and behaving as tokio's own.
//!
//! [`Builder::start_tokio`] runs each worker inside a single-threaded tokio runtime on its CPU, so
//! timers, channels, `tokio::spawn`, `spawn_local` and kernel sockets work in the same tasks.
//!
//! ```no_run
//! use shunt::tokio::TcpListener;
//!
//! async fn echo(_worker: usize) -> std::io::Result<()> {
//!     let listener = TcpListener::bind("[::]:7").await?;
//!     loop {
//!         let (stream, _) = listener.accept().await?;
//!         let (mut reader, mut writer) = tokio::io::split(stream);
//!         tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
//!     }
//! }
//!
//! fn main() -> std::io::Result<()> {
//!     shunt::Builder::new("eth0").start_tokio(echo)?.wait()
//! }
//! ```
//!
//! Listeners and streams are `Send`, as hyper and `tokio::spawn` require, but work only on the
//! worker that made them. On another thread their methods fail with `Unsupported`, and dropping
//! them still closes them.

mod affinity;
mod driver;
mod events;
mod listener;
mod local;
mod stream;

use std::io;
use std::sync::Arc;

pub use self::listener::TcpListener;
use self::local::Home;
pub use self::stream::TcpStream;
use crate::start::launch::launch;
use crate::{Builder, Stack};

impl Builder {
    /// Starts the stack, and on each worker runs the future that `main` makes from its index.
    ///
    /// This returns when every future has run as far as its first wait, so a listener that is
    /// bound at the top is ready by then. A future that fails or panics ends the stack. Once all
    /// have returned `Ok`, the stack [shuts down](Stack::shutdown) with a grace of ten seconds.
    ///
    /// Addresses given to [`listen`](Self::listen) are only reserved. [`TcpListener::bind`] opens
    /// them.
    ///
    /// # Errors
    /// Those of [`start`](Self::start), and that of a future which fails before its first wait.
    pub fn start_tokio<F>(
        self,
        main: impl Fn(usize) -> F + Send + Sync + 'static,
    ) -> io::Result<Stack>
    where
        F: Future<Output = io::Result<()>> + 'static,
    {
        let common = driver::Common::new();
        let body = move |datapath, ready: &dyn Fn()| driver::run(datapath, &main, &common, ready);
        launch(self.settings, Arc::new(body))
    }
}

/// Completes when the stack has begun to [shut down](Stack::shutdown).
///
/// Listeners accept nothing from then on. This suits `axum::serve(..).with_graceful_shutdown(..)`.
///
/// # Panics
/// When polled on a thread that is not a worker of [`Builder::start_tokio`].
pub async fn stopping() {
    let signal = Home::current().and_then(|home| home.enter(|local| Ok(local.events.stopping())));
    let mut signal = signal.unwrap_or_else(|error| panic!("{error}"));
    // The sender goes away only with the stack.
    let _ = signal.wait_for(|stopping| *stopping).await;
}
