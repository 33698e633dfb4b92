//! What a client may take, in bytes and in time.

use std::time::Duration;

/// The most bytes in a request's head, in its trailers, or in one chunk's size line.
pub const MAX_HEAD_BYTES: usize = 8192;

/// The most field lines in a request's head.
pub const MAX_FIELDS: usize = 100;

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
