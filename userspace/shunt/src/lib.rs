//! A kernel-bypass TCP stack for Linux.
//!
//! An XDP program steers the TCP ports that you use into AF_XDP rings, where pinned worker threads
//! run Shunt's own TCP and your code. The kernel keeps the interface, its addresses and all other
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
//! Run the program as root. Its ports bypass the host's firewall. For tests, [`Loopback`] runs a
//! handler without privileges.

#![deny(missing_docs)]

mod affinity;
mod builder;
mod config;
mod congestion;
mod handler;
mod prefix;
mod relay;
mod source_list;
mod stack;
mod status;
#[cfg(feature = "tokio")]
pub mod tokio;

/// Shared bytes, which [`Connection::send_shared`] sends without copying them first.
#[doc(no_inline)]
pub use bytes::Bytes;

pub use affinity::unpinned;
pub use builder::Builder;
pub use config::Config;
pub use congestion::CongestionControl;
pub use handler::Handler;
pub use handler::connection::{Connection, ConnectionId, Keepalive};
pub use handler::loopback::Loopback;
pub use handler::worker::Worker;
pub use prefix::Prefix;
#[doc(inline)]
pub use shunt_host::{CpuList, ListenAddr};
#[doc(inline)]
pub use shunt_runtime::{
    AttachMode, CopyMode, Direction, Metric, Metrics, Statistics, SynCookies, Tap,
};
pub use source_list::{SourceEntry, SourceList};
pub use stack::Stack;
pub use status::{Status, TcpState};

/// Internal to Shunt: the table of settings, from which the `shunt` command makes its flags. It
/// changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::builder::configure::lines_in_force;
    pub use crate::builder::table::{Arity, GROUPS, Setting};
    pub use crate::config::file::decode_text;
    pub use crate::config::set_flag;
    pub use crate::config::values::{Problem, choice, count, duration, size};

    /// Waits until `stack` has applied every change that the kernel has announced.
    pub fn sync(stack: &crate::Stack, timeout: std::time::Duration) -> std::io::Result<()> {
        stack.0.sync(timeout)
    }

    /// Sets how long a SYN-ACK waits for its route, so that a test does not depend on scheduling.
    pub fn set_route_timeout(
        mut builder: crate::Builder,
        timeout: std::time::Duration,
    ) -> crate::Builder {
        builder.settings.engine.route_timeout = timeout;
        builder
    }

    /// The runtime's handle behind `stack`.
    pub fn start_daemon(
        builder: crate::Builder,
        settings: shunt_runtime::DaemonSettings,
    ) -> std::io::Result<crate::Stack> {
        shunt_runtime::start_daemon(builder.settings, &builder.tools, &settings).map(crate::Stack)
    }

    pub fn runtime_of(stack: &crate::Stack) -> &shunt_runtime::Stack {
        &stack.0
    }

    /// Gives `builder` a daemon's defaults. A replaced daemon stays until its last connection ends.
    pub fn for_daemon(mut builder: crate::Builder) -> crate::Builder {
        builder.settings.is_daemon = true;
        builder.settings.replaced_grace = std::time::Duration::MAX;
        builder
    }

    /// What `builder` has been told.
    pub fn settings_of(builder: &crate::Builder) -> &shunt_runtime::settings::Settings {
        &builder.settings
    }
}

/// Keeps the guide's programs compiling.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/configuration.md")]
struct Settings;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/tutorial.md")]
struct Tutorial;
