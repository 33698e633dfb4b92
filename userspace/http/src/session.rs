//! What the responder remembers about one connection.

use crate::message::Persistence;
use crate::route::Route;

/// The state of one connection. The default is a connection that has sent nothing.
#[derive(Clone, Debug, Default)]
pub struct Session {
    /// Bytes left in the body, the chunk or the pattern, or the allowance left for trailers.
    pub(crate) remaining: u64,
    /// The length of a streamed reply.
    pub(crate) reply_len: u64,
    /// What was unacknowledged when the timer was set, to tell a slow reader from a stopped one.
    pub(crate) queued: u32,
    /// How much of the unconsumed input has been examined, so that a trickle is not read again.
    pub(crate) searched: u16,
    pub(crate) phase: Phase,
    pub(crate) wait: Wait,
    pub(crate) route: Route,
    pub(crate) persistence: Persistence,
    pub(crate) omit_body: bool,
    pub(crate) chunked: bool,
    /// The reply's head is out, so an error can no longer have a status of its own.
    pub(crate) replying: bool,
    pub(crate) input_ended: bool,
}

const _: () = assert!(size_of::<Session>() <= 32);

/// What comes next in the current exchange.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    #[default]
    Head,
    /// The bytes of a body of known length, or of one chunk.
    Content,
    ChunkSize,
    /// The CRLF after a chunk's bytes.
    ChunkEnd,
    Trailers,
    /// The request has been read to its end.
    Reply,
    /// The body of `/bytes/N`.
    Pattern,
    /// The last reply is queued, and input is thrown away.
    Closing,
    /// The transport has been given up.
    Closed,
}

/// What the connection's timer is running for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Wait {
    #[default]
    NextRequest,
    RestOfHead,
    Body,
    Room,
    /// The client's FIN, after ours.
    Linger,
    /// The acknowledgment of the last reply, once lingering is over.
    Delivery,
}

impl Session {
    /// Whether the request's body is copied to the reply as it arrives.
    pub(crate) fn echoes(&self) -> bool {
        self.route == Route::Echo && !self.omit_body
    }
}
