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
