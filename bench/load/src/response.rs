//! Finds where each reply ends (RFC 9112 §6.3), without keeping its body.

use std::mem::MaybeUninit;

use httparse::Status;
use memchr::memmem::find;

/// The longest head, chunk size line or trailer line. curl's limit for a head is the same.
pub const MAX_HEAD_BYTES: usize = 300 << 10;
/// Room for more is made only for a head that needs it.
const USUAL_FIELDS: usize = 128;
/// An incomplete head that is longer is parsed again only when its end has come.
const LONG_HEAD_BYTES: usize = 8 << 10;

pub const HEAD_TOO_LONG: Malformed = Malformed("a reply's head is over the limit of 300 KiB");
const NOT_HTTP: Malformed = Malformed("a reply is not HTTP/1.x: check the scheme and the port");
const TOO_MANY_FIELDS: Malformed = Malformed("a reply has too many fields");
const BAD_CHUNK: Malformed = Malformed("a reply has an invalid chunk");
const BAD_LENGTH: Malformed = Malformed("a reply has an invalid Content-Length");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    pub status: u16,
    /// The server will close the connection after it.
    pub is_last: bool,
}

/// What is wrong with a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Expect {
    #[default]
    Head,
    Body(u64),
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Close,
}

/// The last head that a worker parsed for a request. Under load the next is nearly always the same.
#[derive(Clone, Default)]
pub struct HeadCache {
    bytes: Vec<u8>,
    meaning: Reader,
    answers_head: bool,
}

impl HeadCache {
    /// For the replies to a request. Those to HEAD have no body, whatever their fields say.
    pub fn new(answers_head: bool) -> Self {
        Self {
            answers_head,
            ..Self::default()
        }
    }
}

/// One connection's position in the stream of replies.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reader {
    expect: Expect,
    reply: Reply,
    /// How much of an incomplete head has been seen.
    seen: u32,
}

impl Reader {
    /// Takes bytes off `input` up to the end of one reply. On `None`, what is left is incomplete
    /// and must be offered again with what follows it.
    #[inline]
    pub fn read(
        &mut self,
        input: &mut &[u8],
        cache: &mut HeadCache,
    ) -> Result<Option<Reply>, Malformed> {
        self.read_with(input, cache, |_| {})
    }

    /// As [`Self::read`], and shows each piece of the body to `body`.
    #[inline]
    pub fn read_with(
        &mut self,
        input: &mut &[u8],
        cache: &mut HeadCache,
        mut body: impl FnMut(&[u8]),
    ) -> Result<Option<Reply>, Malformed> {
        if self.expect == Expect::Head {
            if cache.bytes.is_empty() || !input.starts_with(&cache.bytes) {
                return self.read_slowly(input, cache, &mut body);
            }
            *self = cache.meaning;
            *input = &input[cache.bytes.len()..];
        }
        match self.expect {
            Expect::Body(left) if left <= input.len() as u64 => {
                body(&input[..left as usize]);
                *input = &input[left as usize..];
                Ok(Some(self.finish()))
            }
            _ => self.read_slowly(input, cache, &mut body),
        }
    }

    fn read_slowly(
        &mut self,
        input: &mut &[u8],
        cache: &mut HeadCache,
        body: &mut dyn FnMut(&[u8]),
    ) -> Result<Option<Reply>, Malformed> {
        while self.expect != Expect::Body(0) {
            if input.is_empty() {
                return Ok(None);
            }
            let is_body = matches!(
                self.expect,
                Expect::Body(_) | Expect::Chunk(_) | Expect::Close
            );
            let Some(len) = self.step(&input[..input.len().min(MAX_HEAD_BYTES)], cache)? else {
                return (input.len() < MAX_HEAD_BYTES)
                    .then_some(None)
                    .ok_or(HEAD_TOO_LONG);
            };
            if is_body {
                body(&input[..len]);
            }
            *input = &input[len..];
        }
        Ok(Some(self.finish()))
    }

    /// How many bytes the next part of the reply has, if it is there.
    fn step(&mut self, input: &[u8], cache: &mut HeadCache) -> Result<Option<usize>, Malformed> {
        let up_to = |left: u64| left.min(input.len() as u64);
        let (len, next) = match self.expect {
            Expect::Head => return self.head(input, cache),
            Expect::Body(left) => (up_to(left) as usize, Expect::Body(left - up_to(left))),
            Expect::Chunk(left) if up_to(left) == left => (left as usize, Expect::ChunkEnd),
            Expect::Chunk(left) => (input.len(), Expect::Chunk(left - up_to(left))),
            Expect::Close => (input.len(), Expect::Close),
            Expect::ChunkSize | Expect::ChunkEnd | Expect::Trailers => {
                let Some(end) = memchr::memchr(b'\n', input) else {
                    return Ok(None);
                };
                let next = match (self.expect, input[..end].trim_ascii()) {
                    (Expect::ChunkSize, line) => match chunk_size(line).ok_or(BAD_CHUNK)? {
                        0 => Expect::Trailers,
                        size => Expect::Chunk(size),
                    },
                    (Expect::ChunkEnd, []) => Expect::ChunkSize,
                    (Expect::ChunkEnd, _) => return Err(BAD_CHUNK),
                    (_, []) => Expect::Body(0),
                    _ => Expect::Trailers,
                };
                (end + 1, next)
            }
        };
        self.expect = next;
        Ok(Some(len))
    }

    fn head(&mut self, input: &[u8], cache: &mut HeadCache) -> Result<Option<usize>, Malformed> {
        let seen = std::mem::replace(&mut self.seen, input.len() as u32) as usize;
        let ends_in = |new| {
            [&b"\n\r\n"[..], b"\n\n"]
                .iter()
                .any(|end| find(new, end).is_some())
        };
        if seen > LONG_HEAD_BYTES && !input.get(seen - 2..).is_some_and(ends_in) {
            return Ok(None);
        }
        let mut fields = [const { MaybeUninit::uninit() }; USUAL_FIELDS];
        let parsed = match parse_head(input, &mut fields, cache.answers_head) {
            Err(TOO_MANY_FIELDS) => {
                let lines = memchr::memchr_iter(b'\n', input).count();
                let mut fields = vec![MaybeUninit::uninit(); lines + 1];
                parse_head(input, &mut fields, cache.answers_head)
            }
            parsed => parsed,
        };
        Ok(parsed?.map(|(len, meaning)| {
            // Long heads would make the caches of a large mix take much memory.
            if len <= LONG_HEAD_BYTES {
                input[..len].clone_into(&mut cache.bytes);
                cache.meaning = meaning;
            }
            *self = meaning;
            len
        }))
    }

    #[inline]
    fn finish(&mut self) -> Reply {
        self.expect = Expect::Head;
        self.reply
    }

    /// The reply that the end of the stream completes, if its body has no stated length.
    pub fn end_of_stream(&mut self) -> Option<Reply> {
        (self.expect == Expect::Close).then(|| self.finish())
    }

    pub fn is_in_body(&self) -> bool {
        self.expect != Expect::Head
    }
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let digits = line.split(|byte| *byte == b';').next()?.trim_ascii();
    let digits = Some(digits).filter(|it| it.iter().all(u8::is_ascii_hexdigit))?;
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

/// As lenient as other clients are: only the fields that frame the reply have to make sense.
fn parse_head<'a>(
    input: &'a [u8],
    fields: &mut [MaybeUninit<httparse::Header<'a>>],
    answers_head: bool,
) -> Result<Option<(usize, Reader)>, Malformed> {
    let mut head = httparse::Response::new(&mut []);
    let parsed = httparse::ParserConfig::default()
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .parse_response_with_uninit_headers(&mut head, input, fields);
    let len = match parsed {
        Ok(Status::Complete(len)) => len,
        Ok(Status::Partial) => return Ok(None),
        Err(httparse::Error::TooManyHeaders) => return Err(TOO_MANY_FIELDS),
        Err(_) => return Err(NOT_HTTP),
    };
    let (mut length, mut coding, mut close, mut keep_alive) = (Ok(None), None, false, false);
    for field in head.headers.iter() {
        let is = |name| field.name.eq_ignore_ascii_case(name);
        let mut elements = (field.value.split(|byte| *byte == b',')).map(<[u8]>::trim_ascii);
        if is("content-length") {
            length = length.and_then(|known| elements.try_fold(known, same_length));
        } else if is("transfer-encoding") {
            coding = elements
                .rfind(|it| !it.is_empty() && !it.eq_ignore_ascii_case(b"identity"))
                .or(coding);
        } else if is("connection") {
            for option in elements {
                close |= option.eq_ignore_ascii_case(b"close");
                keep_alive |= option.eq_ignore_ascii_case(b"keep-alive");
            }
        }
    }
    let status = head.code.ok_or(NOT_HTTP)?;
    let expect = match (status, coding) {
        (100..200, _) => Expect::Head,
        (204 | 304, _) => Expect::Body(0),
        _ if answers_head => Expect::Body(0),
        (_, Some(coding)) if coding.eq_ignore_ascii_case(b"chunked") => Expect::ChunkSize,
        (_, Some(_)) => Expect::Close,
        (_, None) => length?.map_or(Expect::Close, Expect::Body),
    };
    let is_last = expect == Expect::Close || close || head.version == Some(0) && !keep_alive;
    let reply = Reply { status, is_last };
    Ok(Some((
        len,
        Reader {
            expect,
            reply,
            seen: 0,
        },
    )))
}

/// A length may be repeated, but not contradicted.
fn same_length(known: Option<u64>, digits: &[u8]) -> Result<Option<u64>, Malformed> {
    let text = str::from_utf8(digits).or(Err(BAD_LENGTH))?;
    match text.parse() {
        Ok(length) if !text.starts_with('+') && known.is_none_or(|known| known == length) => {
            Ok(Some(length))
        }
        _ => Err(BAD_LENGTH),
    }
}

#[cfg(test)]
mod tests;
