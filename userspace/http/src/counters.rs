//! The figures that a responder keeps.

/// What a responder has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Requests with an acceptable head.
    pub requests: u64,
    /// Requests answered with 404 or 405, or with 501 for their method.
    pub unrouted: u64,
    /// Requests refused as malformed, ambiguous, cut short or unsupported.
    pub malformed: u64,
    /// Requests refused for passing [`MAX_HEAD_BYTES`](crate::MAX_HEAD_BYTES) or
    /// [`MAX_FIELDS`](crate::MAX_FIELDS).
    pub oversized: u64,
    /// Requests whose head took longer than [`Limits::head`](crate::Limits::head).
    pub head_timeouts: u64,
    /// Requests whose body paused for [`Limits::stall`](crate::Limits::stall).
    pub body_timeouts: u64,
    /// Connections closed after [`Limits::idle`](crate::Limits::idle).
    pub idle_timeouts: u64,
    /// Connections reset because the client read nothing for
    /// [`Limits::stall`](crate::Limits::stall).
    pub stalled_readers: u64,
    /// GET and HEAD requests that named a file or a folder.
    pub file_requests: u64,
    /// Look-ups and reads that went to the disk.
    pub file_reads: u64,
    /// Replies that were 503 or were cut short, because a file could not be read or had changed.
    pub file_errors: u64,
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
            ("file_requests", self.file_requests),
            ("file_reads", self.file_reads),
            ("file_errors", self.file_errors),
        ]
        .into_iter()
    }
}
