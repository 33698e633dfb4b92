//! A kernel-bypass TCP stack for Linux.
//!
//! An XDP program steers the TCP ports that you use into AF_XDP rings, where pinned workers run
//! Shunt's own TCP and your code. The kernel keeps the interface, its addresses and all other
//! traffic.
//!
//! A [`Builder`] starts the stack and returns a [`Stack`]. There are two ways to write the
//! application:
//!
//! - A [`Handler`] is called straight from the packet path, at the lowest cost.
//! - The `tokio` feature adds `shunt::tokio`, whose `TcpListener` and `TcpStream` work with hyper,
//!   axum, rustls and anything else that takes `AsyncRead` and `AsyncWrite`.
//!
//! ```no_run
//! use shunt::{Builder, Connection, Handler};
//!
//! struct Echo;
//!
//! impl Handler for Echo {
//!     type State = ();
//!
//!     fn data(&mut self, connection: &mut Connection, _: &mut (), bytes: &[u8]) -> usize {
//!         connection.send(bytes)
//!     }
//! }
//!
//! fn main() -> std::io::Result<()> {
//!     Builder::new("eth0").listen(7000).start(|_| Echo)?.wait()
//! }
//! ```
//!
//! Run it as root. Steered traffic bypasses the host's firewall. [`Loopback`] runs a handler with
//! no privilege, for its tests.

#![deny(missing_docs)]

mod affinity;
mod builder;
mod errors;
mod handler;
mod operate;
mod relay;
mod settings;
mod shared;
mod start;
mod statistics;
mod status;
#[cfg(feature = "tokio")]
pub mod tokio;
mod worker;

/// Shared bytes, which [`Connection::send_shared`] sends without copying them first.
#[doc(no_inline)]
pub use bytes::Bytes;

pub use affinity::unpinned;
pub use builder::Builder;
pub use handler::Handler;
pub use handler::connection::{Connection, ConnectionId, Keepalive};
pub use handler::loopback::Loopback;
pub use handler::worker::Worker;
pub use operate::config::Config;
pub use settings::modes::{AttachMode, CongestionControl, CopyMode, SynCookies};
pub use settings::prefix::Prefix;
#[doc(inline)]
pub use shunt_host::{CpuList, ListenAddr};
pub use start::stack::Stack;
pub use start::tap::Tap;
pub use statistics::{Metric, Metrics, Statistics};
pub use status::{Status, TcpState};
pub use worker::observers::Direction;

/// Internal to Shunt: what only the `shunt` command needs. It changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::builder::configure::{has_interface_and_listener, lines_in_force};
    pub use crate::builder::table::{Arity, GROUPS, Setting};
    pub use crate::operate::config::set_flag;
    pub use crate::operate::config::values::{Problem, choice, duration};
    pub use crate::operate::inspect::client::Client;
    pub use crate::operate::inspect::connections::{
        ConnectionInfo, Details, Filter, RoundTrips, State,
    };
    pub use crate::operate::inspect::frames::{Captured, Frame};
    pub use crate::operate::inspect::request::Request;
    pub use crate::operate::inspect::snapshot::{Figures, Snapshot};
    pub use crate::start::trust::printable;
    pub use crate::statistics::is_drop;
    pub use shunt_host::{Finding, Fix, Level, shell_word};

    /// The interface's own name, and what each check of a start would find.
    pub fn diagnose(builder: crate::Builder) -> std::io::Result<(String, Vec<Finding>)> {
        crate::start::preflight::diagnose(builder.settings)
    }
}

/// Keeps the guide's programs compiling.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/configuration.md")]
struct Settings;
