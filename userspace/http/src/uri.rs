//! The syntax of hosts, paths and queries (RFC 3986 §3).

use std::net::Ipv6Addr;

use crate::scan::Class;
use crate::syntax::{self, DIGIT};

const SUB_DELIMITERS: &[u8] = b"!$&'()*+,;=";

/// A host's name or IPv4 address, without percent-encoding.
pub(crate) const NAME: &Class = &Class::new(&[(b'a', b'z'), (b'0', b'9'), (b'-', b'.')])
    .and_range(b'A', b'Z')
    .and(b"_~")
    .and(SUB_DELIMITERS);

/// Browsers leave `[]^|` unencoded in a path, so those pass too.
pub(crate) const PATH: &Class = &Class::new(&[(b'a', b'z'), (b'-', b'9')])
    .and_range(b'A', b'Z')
    .and(b"_~%:@[]^|")
    .and(SUB_DELIMITERS);

/// Browsers encode only `"#<>` of the visible characters in a query, and not even a stray `%`.
pub(crate) const QUERY: &Class = &Class::new(&[(b'$', b';'), (b'=', b'='), (b'?', b'~')]).and(b"!");

/// Whether `text` is a host with an optional port, and no user (RFC 9110 §4.2 and §7.2).
pub(crate) fn is_authority(text: &[u8]) -> bool {
    let port = match text {
        [b'[', rest @ ..] => match rest.iter().position(|&byte| byte == b']') {
            Some(end) if is_ip_literal(&rest[..end]) => &rest[end + 1..],
            _ => return false,
        },
        _ => {
            let mut rest = NAME.split(text).1;
            while let Some((_, after)) = escape(rest) {
                rest = NAME.split(after).1;
            }
            rest
        }
    };
    let has_host = port.len() < text.len();
    has_host && (port.is_empty() || port.strip_prefix(b":").is_some_and(|it| DIGIT.covers(it)))
}

fn is_ip_literal(text: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(text) else {
        return false;
    };
    let future = text.strip_prefix(['v', 'V']);
    match future.and_then(|rest| rest.split_once('.')) {
        Some(("", _) | (_, "")) => false,
        Some((version, address)) => {
            version.bytes().all(|byte| byte.is_ascii_hexdigit())
                && address.split(':').all(|part| NAME.covers(part.as_bytes()))
        }
        None => text.parse::<Ipv6Addr>().is_ok(),
    }
}

/// The byte that a leading `%XX` stands for, and what follows it.
fn escape(text: &[u8]) -> Option<(u8, &[u8])> {
    match text {
        [b'%', high, low, rest @ ..] => Some((syntax::number([*high, *low], 16)? as u8, rest)),
        _ => None,
    }
}

/// One segment of a path, whose escapes are well formed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Segment<'a>(&'a [u8]);

impl<'a> Segment<'a> {
    pub(crate) fn new(text: &'a [u8]) -> Option<Self> {
        let is_sound = |at: usize| text[at] != b'%' || escape(&text[at..]).is_some();
        (0..text.len()).all(is_sound).then_some(Self(text))
    }

    pub(crate) fn is(self, name: &[u8]) -> bool {
        self.eq(name.iter().copied())
    }
}

/// Its bytes, decoded.
impl Iterator for Segment<'_> {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        let (first, rest) = self.0.split_first()?;
        let byte;
        (byte, self.0) = escape(self.0).unwrap_or((*first, rest));
        Some(byte)
    }
}
