//! What the responder remembers about one connection.

use std::rc::Rc;

use crate::files::file::File;
use crate::message::Persistence;
use crate::route::Route;

/// The state of one connection. The default is a connection that has sent nothing.
#[derive(Clone, Debug, Default)]
pub struct Session {
    /// Bytes left in the body, the chunk, the pattern or the file, or the allowance left for trailers.
    pub(crate) remaining: u64,
    /// The length of a streamed reply. For a file, the offset at which the reply ends.
    pub(crate) reply_len: u64,
    pub(crate) file: Option<Rc<File>>,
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
    /// Input was left unconsumed, and will be offered again.
    pub(crate) has_unconsumed: bool,
}

const _: () = assert!(size_of::<Session>() <= 40);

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
    /// The body of a reply from the folder.
    File,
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
    /// The outcome of a job.
    Disk,
    /// The client's FIN, after ours.
    Linger,
    /// The acknowledgment of the last reply, once lingering is over.
    Delivery,
}

impl Wait {
    /// Whether the server holds the exchange up, so that more input would not help.
    pub(crate) fn is_for_output(self) -> bool {
        matches!(self, Self::Room | Self::Disk)
    }
}

impl Session {
    /// Whether the request's body is copied to the reply as it arrives.
    pub(crate) fn echoes(&self) -> bool {
        self.route == Route::Echo && !self.omit_body
    }
}
