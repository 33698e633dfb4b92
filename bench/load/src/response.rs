//! Finds where each reply ends (RFC 9112 §6.3), without keeping its body.

use std::mem::MaybeUninit;

use httparse::Status;

/// The longest head, chunk size line or trailer section.
const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_FIELDS: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    pub status: u16,
    /// The server will close the connection after it.
    pub is_last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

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

/// One connection's place in the stream of replies.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reader {
    expect: Expect,
    reply: Reply,
}

impl Reader {
    /// Takes bytes off `input` up to the end of one reply. On `None`, what is left is incomplete
    /// and must be offered again with what follows it.
    #[inline]
    pub fn read(
        &mut self,
        input: &mut &[u8],
        last: &mut HeadCache,
    ) -> Result<Option<Reply>, Malformed> {
        if self.expect == Expect::Head {
            if last.bytes.is_empty() || !input.starts_with(&last.bytes) {
                return self.read_slowly(input, last);
            }
            *self = last.meaning;
            *input = &input[last.bytes.len()..];
        }
        match self.expect {
            Expect::Body(left) if left <= input.len() as u64 => {
                *input = &input[left as usize..];
                Ok(Some(self.finish()))
            }
            _ => self.read_slowly(input, last),
        }
    }

    fn read_slowly(
        &mut self,
        input: &mut &[u8],
        last: &mut HeadCache,
    ) -> Result<Option<Reply>, Malformed> {
        while self.expect != Expect::Body(0) {
            if input.is_empty() {
                return Ok(None);
            }
            match self.step(input, last)? {
                Status::Complete(len) => *input = &input[len..],
                Status::Partial if input.len() < MAX_HEAD_BYTES => return Ok(None),
                Status::Partial => return Err(Malformed),
            }
        }
        Ok(Some(self.finish()))
    }

    fn step(&mut self, input: &[u8], last: &mut HeadCache) -> Result<Status<usize>, Malformed> {
        let up_to = |left: u64| left.min(input.len() as u64);
        let (len, next) = match self.expect {
            Expect::Head => {
                let Some((len, meaning)) = parse_head(input, last.answers_head)? else {
                    return Ok(Status::Partial);
                };
                input[..len].clone_into(&mut last.bytes);
                (*self, last.meaning) = (meaning, meaning);
                (len, meaning.expect)
            }
            Expect::Body(left) => (up_to(left) as usize, Expect::Body(left - up_to(left))),
            Expect::Chunk(left) if up_to(left) == left => (left as usize, Expect::ChunkEnd),
            Expect::Chunk(left) => (input.len(), Expect::Chunk(left - up_to(left))),
            Expect::ChunkSize => match httparse::parse_chunk_size(input).or(Err(Malformed))? {
                Status::Complete((len, 0)) => (len, Expect::Trailers),
                Status::Complete((len, size)) => (len, Expect::Chunk(size)),
                Status::Partial => return Ok(Status::Partial),
            },
            Expect::ChunkEnd => match input {
                [b'\r', b'\n', ..] => (2, Expect::ChunkSize),
                [b'\r'] => return Ok(Status::Partial),
                _ => return Err(Malformed),
            },
            Expect::Trailers => {
                let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
                match httparse::parse_headers(input, &mut fields).or(Err(Malformed))? {
                    Status::Complete((len, _)) => (len, Expect::Body(0)),
                    Status::Partial => return Ok(Status::Partial),
                }
            }
            Expect::Close => (input.len(), Expect::Close),
        };
        self.expect = next;
        Ok(Status::Complete(len))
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

fn parse_head(input: &[u8], answers_head: bool) -> Result<Option<(usize, Reader)>, Malformed> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut head = httparse::Response::new(&mut []);
    let parser = httparse::ParserConfig::default();
    let parsed = parser.parse_response_with_uninit_headers(&mut head, input, &mut fields);
    let Status::Complete(len) = parsed.or(Err(Malformed))? else {
        return Ok(None);
    };
    let (mut length, mut coding, mut close, mut keep_alive) = (Ok(None), None, false, false);
    for field in head.headers.iter() {
        let is = |name| field.name.eq_ignore_ascii_case(name);
        let mut elements = (field.value.split(|byte| *byte == b',')).map(<[u8]>::trim_ascii);
        if is("content-length") {
            length = length.and_then(|known| elements.try_fold(known, same_length));
        } else if is("transfer-encoding") {
            coding = elements.next_back();
        } else if is("connection") {
            for option in elements {
                close |= option.eq_ignore_ascii_case(b"close");
                keep_alive |= option.eq_ignore_ascii_case(b"keep-alive");
            }
        }
    }
    let status = head.code.ok_or(Malformed)?;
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
    Ok(Some((len, Reader { expect, reply })))
}

/// A length may be repeated, but not contradicted.
fn same_length(known: Option<u64>, digits: &[u8]) -> Result<Option<u64>, Malformed> {
    let text = str::from_utf8(digits).or(Err(Malformed))?;
    match text.parse() {
        Ok(length) if !text.starts_with('+') && known.is_none_or(|known| known == length) => {
            Ok(Some(length))
        }
        _ => Err(Malformed),
    }
}

#[cfg(test)]
mod tests;
