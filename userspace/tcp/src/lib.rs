//! Internal to Shunt: TCP (RFC 9293) with no I/O, clock or threads.
//!
//! An [`Engine`] takes frames in [`Engine::receive`] and gives frames out in [`Engine::poll`].
//! Time and secrets are arguments, so the same code runs on a NIC, in the simulator and under
//! a fuzzer.

#![forbid(unsafe_code)]

pub mod cookie;

mod clients;
mod config;
mod congestion;
mod context;
mod counters;
mod engine;
mod fast_open;
mod flight;
mod handshake;
mod host;
mod listeners;
mod md5;
mod negotiation;
mod receive_queue;
mod recovery;
mod replies;
mod secrets;
mod siphash;
mod status;
mod store;
mod tcb;
mod time;

pub use clients::{AddressRanges, ClientLimits, ClientTable, ConnectionRate};
pub use config::{
    Config, Congestion, EcnMode, Keepalive, LinkProperties, ListenOptions, SocketOptions,
    SynCookies,
};
pub use counters::{Counter, Counters, Discard};
pub use engine::Engine;
pub use engine::classification::Classification;
pub use host::{CookieSenders, Directory, Egress, Offload, Route};
pub use md5::Md5Keys;
pub use secrets::Secrets;
pub use status::{
    CloseReason, ConnId, ListenerId, OpenError, PathModel, Phase, SoftError, State, Status, Usage,
    WaitingFlow,
};
pub use tcb::application::Application;
pub use tcb::conn::{Conn, RecvError, SendError};
pub use time::Instant;
