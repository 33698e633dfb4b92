//! A request's head: its line and its fields (RFC 9112 §3 and §5).

mod fields;
mod predicted;
#[cfg(test)]
mod tests;

use std::mem::MaybeUninit;

use crate::reply::Refusal;
use crate::route::{self, Route};
use crate::{MAX_FIELDS, MAX_HEAD_BYTES};
use fields::Fields;
pub(crate) use predicted::predict;

/// All that the responder keeps of a head.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    /// Bytes in the head, with the empty line that ends it.
    pub len: usize,
    pub route: Route,
    /// The N of `/bytes/N`.
    pub byte_count: u64,
    pub framing: Framing,
    pub persistence: Persistence,
    pub expects_continue: bool,
}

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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    Http10,
    Http11,
}

/// Parses the head at the start of `input`, or returns `None` if more of it is needed.
pub(crate) fn parse(input: &[u8]) -> Result<Option<Head>, Refusal> {
    let input = &input[..input.len().min(MAX_HEAD_BYTES)];
    let mut lines = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut []);
    let len = match request.parse_with_uninit_headers(input, &mut lines) {
        Ok(httparse::Status::Complete(len)) => len,
        Ok(httparse::Status::Partial) => return unfinished(input),
        Err(httparse::Error::Version) => return unknown_version(input),
        Err(httparse::Error::TooManyHeaders) => return Err(Refusal::FieldsTooLarge),
        Err(_) => return Err(Refusal::BadRequest),
    };
    let (method, target) = request
        .method
        .zip(request.path)
        .ok_or(Refusal::BadRequest)?;
    let version = match request.version {
        Some(0) => Version::Http10,
        _ => Version::Http11,
    };
    let mut fields = Fields::default();
    for field in request.headers.iter() {
        fields.note(field.name.as_bytes(), field.value)?;
    }
    let head = fields.into_head(version, len)?;
    let (route, byte_count) = route::resolve(method, target)?;
    Ok(Some(Head {
        route,
        byte_count,
        ..head
    }))
}

fn unfinished(input: &[u8]) -> Result<Option<Head>, Refusal> {
    if input.len() < MAX_HEAD_BYTES {
        Ok(None)
    } else if input.contains(&b'\n') {
        Err(Refusal::FieldsTooLarge)
    } else {
        Err(Refusal::TargetTooLong)
    }
}

/// Waits for the whole line, to tell another version of HTTP from nonsense.
fn unknown_version(input: &[u8]) -> Result<Option<Head>, Refusal> {
    let Some(end) = input.iter().position(|&byte| byte == b'\n') else {
        return unfinished(input);
    };
    let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    let version = line.splitn(3, |&byte| byte == b' ').nth(2);
    match version.and_then(|version| version.strip_prefix(b"HTTP/")) {
        Some([b'0'..=b'9', b'.', b'0'..=b'9']) => Err(Refusal::VersionNotSupported),
        _ => Err(Refusal::BadRequest),
    }
}
