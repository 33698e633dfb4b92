//! Internal to Shunt: TCP (RFC 9293) with no I/O, clock or threads.
//!
//! An [`Engine`] takes frames in [`Engine::receive`] and gives frames out in [`Engine::poll`].
//! Time and secrets are arguments, so the same code runs on a NIC, in the simulator and under
//! a fuzzer.

#![forbid(unsafe_code)]

pub mod cookie;

mod config;
mod congestion;
mod conn;
mod context;
mod counters;
mod engine;
mod fast_open;
mod host;
mod negotiation;
mod recovery;
mod secrets;
mod status;
mod store;
mod tcb;
mod time;

pub use config::{
    Config, Congestion, EcnMode, Keepalive, LinkProperties, ListenOptions, SocketOptions,
    SynCookies,
};
pub use conn::{Conn, RecvError, SendError};
pub use counters::{Counter, Counters, Discard};
pub use engine::{Engine, OpenError};
pub use host::{Application, Directory, Egress};
pub use secrets::Secrets;
pub use status::{CloseReason, ConnId, ListenerId, Phase, SoftError, State, Status, Usage};
pub use time::Instant;
