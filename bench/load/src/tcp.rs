//! Finds where each reply of a `tcp://` server ends.

use crate::needle::{Needle, Search};
use crate::request::Request;

#[derive(Clone, Debug)]
pub enum Framing {
    Length(u64),
    /// Up to and including these bytes.
    Delimiter(Needle),
    /// The request's own bytes.
    Echo,
}

/// One connection's position in a reply.
#[derive(Clone, Copy, Default)]
pub struct TcpReader {
    received: u64,
    delimiter: Search,
    differs: bool,
}

impl TcpReader {
    /// Takes bytes off `input` up to the end of one reply, and returns them. At the end of the reply
    /// it also says whether that was intact, which only an echo can fail to be.
    #[inline]
    pub fn read<'a>(
        &mut self,
        input: &mut &'a [u8],
        framing: &Framing,
        request: &Request,
    ) -> (&'a [u8], Option<bool>) {
        let up_to = |total: u64| {
            let left = total - self.received;
            (
                left.min(input.len() as u64) as usize,
                left <= input.len() as u64,
            )
        };
        let (len, is_complete) = match framing {
            Framing::Length(total) => up_to(*total),
            Framing::Echo => up_to(request.len() as u64),
            Framing::Delimiter(needle) => {
                let len = needle.advance(&mut self.delimiter, input);
                (len, needle.is_found(self.delimiter))
            }
        };
        let (piece, rest) = input.split_at(len);
        if let Framing::Echo = framing {
            self.differs |= !request.raw_bytes()[self.received as usize..].starts_with(piece);
        }
        (*input, self.received) = (rest, self.received + len as u64);
        (piece, is_complete.then(|| !std::mem::take(self).differs))
    }

    pub fn is_in_reply(&self) -> bool {
        self.received > 0
    }
}

/// Text with the escapes `\r`, `\n`, `\t`, `\0`, `\\` and `\xHH`.
pub fn unescape(text: &str) -> Result<Vec<u8>, String> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    let digit = |byte: u8| char::from(byte).to_digit(16);
    while let Some(&first) = rest.first() {
        let (byte, len) = match *rest {
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'0', ..] => (0, 2),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'x', high, low, ..]
                if let (Some(high), Some(low)) = (digit(high), digit(low)) =>
            {
                ((high * 16 + low) as u8, 4)
            }
            [b'\\', ..] => return Err(r"the escapes are \r, \n, \t, \0, \\ and \xHH".into()),
            _ => (first, 1),
        };
        bytes.push(byte);
        rest = &rest[len..];
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_framing_is_followed_wherever_the_stream_is_split() {
        let request = Request::raw(unescape(r"a\x42\r\n").unwrap().into());
        for (framing, intact) in [
            (Framing::Length(4), [true; 3]),
            (Framing::Delimiter(Needle::new(b"\r\n").unwrap()), [true; 3]),
            (Framing::Echo, [true, false, true]),
        ] {
            for step in 1..=12 {
                let (mut reader, mut replies) = (TcpReader::default(), Vec::new());
                for mut input in b"aB\r\n\r\r\r\naB\r\n".chunks(step) {
                    while !input.is_empty() {
                        replies.extend(reader.read(&mut input, &framing, &request).1);
                    }
                }
                assert_eq!(replies, intact, "{framing:?} {step}");
                assert!(!reader.is_in_reply());
            }
        }
    }

    #[test]
    fn an_unknown_escape_is_refused() {
        for text in [r"\", r"\q", r"\x4", r"\x+4"] {
            assert!(unescape(text).is_err(), "{text}");
        }
        assert_eq!(unescape(r"\\n\0é").unwrap(), "\\n\0é".as_bytes());
    }
}
