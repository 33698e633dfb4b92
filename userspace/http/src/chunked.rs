//! The lines of the chunked transfer coding (RFC 9112 §7.1).
//!
//! Unlike the lines of a head, these must end in CRLF: parsers that disagree about a bare LF here
//! disagree about where the next request starts.

use crate::limits::MAX_HEAD_BYTES;
use crate::message::Refusal;
use crate::syntax::{self, TEXT, TOKEN};

/// The line at the start of `input` without its CRLF, or `None` if more of it is needed.
///
/// The first `searched` bytes are known to hold no line end.
pub(crate) fn line(input: &[u8], searched: usize) -> Result<Option<&[u8]>, Refusal> {
    let input = &input[..input.len().min(MAX_HEAD_BYTES)];
    let fresh = input.get(searched..).unwrap_or_default();
    match fresh.iter().position(|&byte| byte == b'\n') {
        Some(end) => match input[..searched + end].strip_suffix(b"\r") {
            Some(line) if TEXT.covers(line) => Ok(Some(line)),
            _ => Err(Refusal::BadRequest),
        },
        None if input.len() == MAX_HEAD_BYTES => Err(Refusal::FieldsTooLarge),
        None => Ok(None),
    }
}

/// The size in a chunk's first line. Extensions are ignored.
pub(crate) fn size(line: &[u8]) -> Result<u64, Refusal> {
    let (digits, rest) = TOKEN.split(line);
    let well_formed = rest.is_empty() || rest.trim_ascii_start().starts_with(b";");
    let size = syntax::number(digits.iter().copied(), 16).filter(|_| well_formed);
    size.ok_or(Refusal::BadRequest)
}

pub(crate) fn check_trailer(line: &[u8]) -> Result<(), Refusal> {
    match TOKEN.split(line) {
        ([_, ..], [b':', ..]) => Ok(()),
        _ => Err(Refusal::BadRequest),
    }
}
