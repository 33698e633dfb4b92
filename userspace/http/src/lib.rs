//! Internal to Shunt: an HTTP/1.1 responder (RFC 9112), bytes in and bytes out.
//!
//! A worker has one [`Responder`] and a [`Session`] for each connection. It reports each event on
//! a connection to the responder, which acts through a [`Transport`]. The responder buffers
//! nothing: input that it cannot use yet is left unconsumed, and output waits for room.
//!
//! | Path | Reply |
//! |---|---|
//! | `/` | a page that says what is serving |
//! | `/plaintext` | `Hello, World!` |
//! | `/json` | `{"message":"Hello, World!"}` |
//! | `/echo` | the request's body, for any method |
//! | `/bytes/N` | N bytes, byte i being i mod 251 |
//!
//! [`Responder::with_files`] also serves a folder, whose files go before these routes.

#![deny(unsafe_code)]

mod chunked;
mod counters;
mod exchange;
mod files;
mod head;
mod limits;
pub mod loopback;
mod message;
mod reply;
mod responder;
mod route;
mod scan;
mod session;
mod syntax;
mod transport;
mod uri;

pub use counters::Counters;
pub use files::{BLOCK_BYTES, BlockId, Job, MIN_CACHE_BYTES, Outcome, Version};
pub use limits::{Limits, MAX_FIELDS, MAX_HEAD_BYTES};
pub use responder::Responder;
pub use session::Session;
pub use transport::{MIN_ROOM, Transport};
