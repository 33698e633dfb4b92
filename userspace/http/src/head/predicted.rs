//! Header prediction: a short cut for a complete, tidily written `GET /plaintext`.
//!
//! It never refuses a request. Whatever it does not recognise goes to the general parser, and a
//! property test holds the two to the same answer.

use super::{Fields, Framing, Head, Persistence, Version};
use crate::syntax::{AUTHORITY, TOKEN};
use crate::{MAX_FIELDS, MAX_HEAD_BYTES};

/// The length of the request at the start of `input`, if it is a `GET /plaintext` that has no body
/// and leaves the connection open.
#[inline]
pub(crate) fn predict(input: &[u8]) -> Option<usize> {
    let input = &input[..input.len().min(MAX_HEAD_BYTES)];
    // RFC 9110 §7.2 has clients send Host first.
    let rest = input.strip_prefix(b"GET /plaintext HTTP/1.1\r\nHost: ")?;
    let (_, rest) = AUTHORITY.split(rest);
    match rest.strip_prefix(b"\r\n\r\n") {
        Some(rest) => Some(input.len() - rest.len()),
        None => with_further_fields(input.len(), rest.strip_prefix(b"\r\n")?),
    }
}

fn with_further_fields(input_len: usize, mut rest: &[u8]) -> Option<usize> {
    let mut fields = Fields::default();
    fields.note_valid_host().ok()?;
    for _ in 1..MAX_FIELDS {
        let (name @ [_, ..], [b':', after_name @ ..]) = TOKEN.split(rest) else {
            return None;
        };
        let (value, after_value) = after_name.split_at(printable_len(after_name));
        fields.note(name, value.trim_ascii()).ok()?;
        rest = after_value.strip_prefix(b"\r\n")?;
        if let Some(rest) = rest.strip_prefix(b"\r\n") {
            let head = fields.into_head(Version::Http11, input_len - rest.len());
            return head.ok().filter(is_plain).map(|head| head.len);
        }
    }
    None
}

fn is_plain(head: &Head) -> bool {
    head.framing == Framing::Length(0) && head.persistence == Persistence::Implied
}

/// How many leading bytes are printable ASCII, found eight at a time.
fn printable_len(bytes: &[u8]) -> usize {
    const EACH: u64 = u64::MAX / 0xff;
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        // A carry or a borrow can disturb only the bytes after the first one flagged.
        let below_space = word.wrapping_sub(EACH * 0x20);
        let above_tilde = word.wrapping_add(EACH);
        let flags = (below_space | above_tilde) & (EACH * 0x80);
        if flags != 0 {
            return index * 8 + flags.trailing_zeros() as usize / 8;
        }
    }
    let printable = |byte: &&u8| matches!(byte, b' '..=b'~');
    words.len() * 8 + tail.iter().take_while(printable).count()
}
