//! [`TcpListener`], [`TcpStream`] and [`TcpSocket`] for tokio, named and behaving as tokio's own.
//!
//! Swap the import, and [`install`](crate::Builder::install) the stack at the top of `main`:
//!
//! ```no_run
//! use shunt::tokio::TcpListener;
//!
//! #[tokio::main]
//! async fn main() -> std::io::Result<()> {
//!     let _stack = shunt::Builder::new("eth0").install()?;
//!     let listener = TcpListener::bind("[::]:7").await?;
//!     loop {
//!         let (mut reader, mut writer) = listener.accept().await?.0.into_split();
//!         tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
//!     }
//! }
//! ```
//!
//! If the process has not started a stack, these types use kernel sockets and need no privileges.
//! [`start_tokio`](crate::Builder::start_tokio) is faster than `install`, but runs the application
//! once on each worker. [`attach`](crate::Builder::attach) uses the stack of a `shunt daemon`, and
//! needs no privileges.
//!
//! | Feature | Gives |
//! |---|---|
//! | `hyper` | `http::serve`, an HTTP server for axum and hyper that stops without failing a request |
//! | `axum` | `axum::serve(listener, app)`, and `TcpListener::with_connect_info` |
//! | `tonic` | `TcpListener::incoming`, for `serve_with_incoming` |
//! | `hyper-util` | `HttpConnector`, for hyper-util's client |

mod adapters;
mod attach;
mod attachment;
mod backlog;
mod channel_stream;
mod daemon_listener;
mod direct;
mod dispatcher;
mod drain;
mod driver;
mod events;
#[cfg(feature = "hyper")]
pub mod http;
mod install;
mod kernel;
mod listener;
mod local_client;
mod names;
mod namespace;
mod options;
mod provider;
mod socket;
mod stack_listener;
mod stack_stream;
mod stream;
pub mod tcp;
mod wake_queue;
mod wakers;
mod worker_ref;
mod worker_set;

#[doc(no_inline)]
pub use ::tokio::net::{ToSocketAddrs, lookup_host};

#[cfg(feature = "hyper-util")]
pub use self::adapters::hyper_util::HttpConnector;
#[cfg(feature = "tonic")]
pub use self::adapters::tonic::Incoming;
pub use self::attach::Attached;
pub use self::install::Installed;
pub use self::listener::TcpListener;
use self::provider::Provider;
pub use self::socket::TcpSocket;
pub use self::stream::TcpStream;

/// Completes when the stack has begun to [shut down](crate::Stack::shutdown), or has failed.
///
/// Listeners accept nothing from then on. An HTTP server should use `http::serve` instead,
/// since hyper's own graceful shutdown fails requests that are on their way.
///
/// In a process that has started no stack, it never completes.
pub async fn stopping() {
    let provider = match Provider::find() {
        Ok(Some(provider)) => provider,
        Err(error) if error.kind() == std::io::ErrorKind::NotConnected => return,
        _ => return std::future::pending().await,
    };
    if let Provider::Workers(workers) = &provider {
        let task = ::tokio::task::try_id();
        workers.all()[0].send(move |_, events| events.drain.subscribe(task));
    }
    let mut signal = provider.stopping();
    drop(provider);
    // The sender goes away only with the stack.
    let _ = signal.wait_for(|stopping| *stopping).await;
}
