//! The terms that requests and replies share.

/// How the end of a body is found (RFC 9112 §6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
}

/// Whether the connection outlives the reply (RFC 9112 §9.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Persistence {
    #[default]
    Implied,
    /// HTTP/1.0, where the reply must say that the connection stays open.
    Announced,
    Close,
}

/// Why a request ends its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    BadRequest,
    Timeout,
    TargetTooLong,
    ExpectationFailed,
    FieldsTooLarge,
    NotImplemented,
    VersionNotSupported,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Get,
    Head,
    Options,
    Trace,
    Connect,
    /// POST, PUT, PATCH or DELETE.
    Modifying,
    Unknown,
}

impl Method {
    pub(crate) fn named(name: &[u8]) -> Self {
        match name {
            b"GET" => Self::Get,
            b"HEAD" => Self::Head,
            b"OPTIONS" => Self::Options,
            b"TRACE" => Self::Trace,
            b"CONNECT" => Self::Connect,
            b"POST" | b"PUT" | b"PATCH" | b"DELETE" => Self::Modifying,
            _ => Self::Unknown,
        }
    }
}
