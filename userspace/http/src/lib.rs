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

#![forbid(unsafe_code)]

mod chunked;
mod exchange;
mod head;
pub mod loopback;
mod reply;
mod responder;
mod route;
mod session;
mod syntax;

use std::time::Duration;

pub use responder::Responder;
pub use session::Session;

/// The most bytes in a request's head, in its trailers, or in one chunk's size line.
pub const MAX_HEAD_BYTES: usize = 8192;

/// The most field lines in a request's head.
pub const MAX_FIELDS: usize = 100;

/// The room that the responder waits for before it writes. Every reply that is not streamed fits.
pub const MIN_ROOM: usize = 1024;

/// One connection, as the responder sees it.
pub trait Transport {
    /// How many bytes may be written now.
    fn room(&self) -> usize;
    /// Queues all of `bytes`, which are never more than [`room`](Self::room).
    fn write(&mut self, bytes: &[u8]);
    /// As [`write`](Self::write), for bytes that need not be copied.
    fn write_static(&mut self, bytes: &'static [u8]);
    /// Asks for one call of [`Responder::writable`] when there is [`MIN_ROOM`].
    fn want_writable(&mut self);
    /// How many written bytes the peer has not acknowledged.
    fn queued(&self) -> usize;
    /// Asks for one call of [`Responder::timer`], in place of any asked for before.
    fn set_timeout(&mut self, after: Duration);
    /// Ends the output after what is queued. Input is still reported.
    fn shutdown(&mut self);
    /// Gives the connection up in good order.
    fn close(&mut self);
    /// Resets the connection and gives it up.
    fn abort(&mut self);
}

/// How long the responder waits for a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// From the first byte of a request's head to its last. The default is 10 s.
    pub head: Duration,
    /// Between requests. The default is 60 s.
    pub idle: Duration,
    /// For any progress in sending a request's body or reading a reply. The default is 30 s.
    pub stall: Duration,
    /// For the client to close after the last reply (RFC 9112 §9.6). The default is 2 s.
    pub linger: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            head: Duration::from_secs(10),
            idle: Duration::from_secs(60),
            stall: Duration::from_secs(30),
            linger: Duration::from_secs(2),
        }
    }
}

/// What a responder has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Requests with an acceptable head.
    pub requests: u64,
    /// Requests answered with 404 or 405.
    pub unrouted: u64,
    /// Requests refused as malformed, ambiguous, cut short or unsupported.
    pub malformed: u64,
    /// Requests refused for passing [`MAX_HEAD_BYTES`] or [`MAX_FIELDS`].
    pub oversized: u64,
    /// Requests whose head took longer than [`Limits::head`].
    pub head_timeouts: u64,
    /// Requests whose body paused for [`Limits::stall`].
    pub body_timeouts: u64,
    /// Connections closed after [`Limits::idle`].
    pub idle_timeouts: u64,
    /// Connections reset because the client read nothing for [`Limits::stall`].
    pub stalled_readers: u64,
}

impl Counters {
    /// Each counter with its name.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        [
            ("requests", self.requests),
            ("unrouted", self.unrouted),
            ("malformed", self.malformed),
            ("oversized", self.oversized),
            ("head_timeouts", self.head_timeouts),
            ("body_timeouts", self.body_timeouts),
            ("idle_timeouts", self.idle_timeouts),
            ("stalled_readers", self.stalled_readers),
        ]
        .into_iter()
    }
}
