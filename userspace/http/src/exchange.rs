//! One request and its reply, a step at a time.
//!
//! The body of a request is read before the reply starts, except by `/echo`, which mirrors the
//! request's framing as it goes. So the output never depends on how the input was split.

mod file;

use bytes::Bytes;

use crate::chunked;
use crate::counters::Counters;
use crate::files::Files;
use crate::head::{self, Head};
use crate::limits::MAX_HEAD_BYTES;
use crate::message::{Framing, Method, Persistence, Refusal};
use crate::reply::{self, Renderer};
use crate::route::Route;
use crate::session::{Phase, Session, Wait};
use crate::transport::{MIN_ROOM, Transport};

/// What becomes of connections that the client has not asked to close.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    Open,
    /// Each is closed after a reply that says so, or after a short silence.
    WindingDown,
    /// Each is closed as soon as it is between requests.
    Draining,
}

impl Service {
    /// What a reply says, given what its request asked for.
    fn persistence(self, requested: Persistence) -> Persistence {
        match self {
            Self::Open => requested,
            _ => Persistence::Close,
        }
    }
}

/// Why no further step can be taken now.
pub(crate) enum Stop {
    Wait(Wait),
    Refuse(Refusal),
    /// The connection's last reply is complete.
    Finished,
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Stop::Refuse(refusal)
    }
}

pub(crate) struct Exchange<'a, T> {
    pub session: &'a mut Session,
    pub transport: &'a mut T,
    pub renderer: &'a mut Renderer,
    pub counters: &'a mut Counters,
    pub files: Option<&'a mut Files>,
    pub service: Service,
    /// What is not consumed yet.
    pub input: &'a [u8],
    /// Whether a step did more than skip empty lines.
    pub progressed: bool,
}

impl<'a, T: Transport> Exchange<'a, T> {
    /// `head` is that at the start of the input, if it has been parsed and there is room to reply.
    pub(crate) fn run(&mut self, head: Option<&Head>) -> Stop {
        if let Some(head) = head {
            self.session.phase = self.begin(head);
            self.progressed = true;
        }
        loop {
            let step = match self.session.phase {
                Phase::Head => self.read_head(),
                Phase::Content => self.read_content(),
                Phase::ChunkSize => self.read_chunk_size(),
                Phase::ChunkEnd => self.read_chunk_end(),
                Phase::Trailers => self.read_trailer(),
                Phase::Reply => self.reply(),
                Phase::Pattern => self.write_pattern(),
                Phase::File => self.write_file(),
                Phase::Closing | Phase::Closed => Err(Stop::Finished),
            };
            match step {
                Ok(next) => self.session.phase = next,
                Err(stop) => return stop,
            }
            self.progressed = true;
        }
    }

    /// Each step writes less than [`MIN_ROOM`] unless it streams, so one check covers it.
    fn room(&self) -> Result<usize, Stop> {
        let room = self.transport.room();
        (room >= MIN_ROOM)
            .then_some(room)
            .ok_or(Stop::Wait(Wait::Room))
    }

    fn consume(&mut self, len: usize) -> &'a [u8] {
        let (consumed, rest) = self.input.split_at(len);
        self.input = rest;
        self.session.searched = 0;
        consumed
    }

    fn wait_for_more(&mut self, wait: Wait) -> Stop {
        // The parsers refuse anything as long as MAX_HEAD_BYTES, so this fits.
        self.session.searched = self.input.len() as u16;
        Stop::Wait(wait)
    }

    fn read_head(&mut self) -> Result<Phase, Stop> {
        // RFC 9112 §2.2: empty lines may come before a request.
        while let [b'\r', b'\n', rest @ ..] | [b'\n', rest @ ..] = self.input {
            self.consume(self.input.len() - rest.len());
        }
        if matches!(self.input, [] | [b'\r']) {
            return Err(Stop::Wait(Wait::NextRequest));
        }
        self.room()?;
        // Even a refusal has no body then.
        self.session.omit_body = self.input.starts_with(b"HEAD ");
        // Parsing again only after a new line bounds the work on a head that trickles in.
        let searched = usize::from(self.session.searched);
        let worth_parsing = searched == 0
            || self.input.len() >= MAX_HEAD_BYTES
            || self.input.iter().skip(searched).any(|&byte| byte == b'\n');
        if worth_parsing && let Some(mut head) = head::parse(self.input)? {
            if self.files.is_some()
                && let Some(next) = self.begin_file(&mut head)?
            {
                return Ok(next);
            }
            return Ok(self.begin(&head));
        }
        Err(self.wait_for_more(Wait::RestOfHead))
    }

    fn begin(&mut self, head: &Head) -> Phase {
        self.consume(head.len);
        self.counters.requests += 1;
        let (next, body_len) = match head.framing {
            Framing::Length(0) => (Phase::Reply, 0),
            Framing::Length(len) => (Phase::Content, len),
            Framing::Chunked => (Phase::ChunkSize, 0),
        };
        let session = &mut *self.session;
        session.route = head.route;
        session.omit_body = head.method == Method::Head;
        session.persistence = head.persistence;
        session.chunked = head.framing == Framing::Chunked;
        session.remaining = body_len;
        session.reply_len = match head.route {
            Route::Echo => body_len,
            _ => head.byte_count,
        };
        if head.expects_continue && next != Phase::Reply {
            self.transport.write(reply::CONTINUE);
        }
        next
    }

    fn read_content(&mut self) -> Result<Phase, Stop> {
        if self.input.is_empty() {
            return Err(Stop::Wait(Wait::Body));
        }
        let mut len = self.session.remaining.min(self.input.len() as u64) as usize;
        if self.session.echoes() {
            self.room()?;
            self.start_reply();
            len = len.min(self.transport.room());
            self.transport.write(&self.input[..len]);
        }
        self.consume(len);
        self.session.remaining -= len as u64;
        Ok(match self.session.remaining {
            0 if self.session.chunked => Phase::ChunkEnd,
            0 => Phase::Reply,
            _ => Phase::Content,
        })
    }

    fn read_line(&mut self) -> Result<&'a [u8], Stop> {
        if self.input.is_empty() {
            return Err(Stop::Wait(Wait::Body));
        }
        self.room()?;
        let Some(line) = chunked::line(self.input, self.session.searched.into())? else {
            return Err(self.wait_for_more(Wait::Body));
        };
        self.consume(line.len() + 2);
        Ok(line)
    }

    fn read_chunk_size(&mut self) -> Result<Phase, Stop> {
        let size = chunked::size(self.read_line()?)?;
        if size == 0 {
            self.session.remaining = MAX_HEAD_BYTES as u64;
            return Ok(Phase::Trailers);
        }
        self.echo_chunk_size(size);
        self.session.remaining = size;
        Ok(Phase::Content)
    }

    fn read_chunk_end(&mut self) -> Result<Phase, Stop> {
        if !self.read_line()?.is_empty() {
            return Err(Refusal::BadRequest.into());
        }
        self.echo_line_end();
        Ok(Phase::ChunkSize)
    }

    /// Trailers are checked and dropped (RFC 9112 §7.1.2).
    fn read_trailer(&mut self) -> Result<Phase, Stop> {
        let line = self.read_line()?;
        if line.is_empty() {
            self.echo_chunk_size(0);
            self.echo_line_end();
            return Ok(Phase::Reply);
        }
        chunked::check_trailer(line)?;
        let allowance = self.session.remaining.checked_sub(line.len() as u64 + 2);
        self.session.remaining = allowance.ok_or(Refusal::FieldsTooLarge)?;
        Ok(Phase::Trailers)
    }

    fn echo_chunk_size(&mut self, size: u64) {
        if self.session.echoes() {
            self.start_reply();
            self.transport.write(self.renderer.chunk_size(size));
        }
    }

    fn echo_line_end(&mut self) {
        if self.session.echoes() {
            self.transport.write(b"\r\n");
        }
    }

    /// Writes the head, with the body if that is fixed, unless they are out already.
    fn start_reply(&mut self) {
        let session = &mut *self.session;
        if std::mem::replace(&mut session.replying, true) {
            return;
        }
        session.persistence = self.service.persistence(session.persistence);
        self.counters.unrouted += u64::from(session.route.is_unrouted());
        let framing = match session.route {
            Route::Echo if session.chunked => Framing::Chunked,
            _ => Framing::Length(session.reply_len),
        };
        let (route, persistence) = (session.route, session.persistence);
        let bytes = (self.renderer).reply(route, framing, persistence, session.omit_body);
        self.transport.write(bytes);
    }

    fn reply(&mut self) -> Result<Phase, Stop> {
        if !self.session.replying {
            self.room()?;
            self.start_reply();
        }
        let session = &mut *self.session;
        if session.route == Route::Bytes && !session.omit_body && session.reply_len > 0 {
            session.remaining = session.reply_len;
            return Ok(Phase::Pattern);
        }
        Ok(self.end_reply())
    }

    fn write_pattern(&mut self) -> Result<Phase, Stop> {
        let most = self.session.remaining.min(self.room()? as u64);
        let bytes = reply::pattern(self.session.reply_len - self.session.remaining, most);
        self.transport.write_shared(&Bytes::from_static(bytes));
        self.session.remaining -= bytes.len() as u64;
        Ok(match self.session.remaining {
            0 => self.end_reply(),
            _ => Phase::Pattern,
        })
    }

    fn end_reply(&mut self) -> Phase {
        self.session.replying = false;
        self.session.omit_body = false;
        if self.service == Service::Draining || self.session.persistence == Persistence::Close {
            Phase::Closing
        } else {
            Phase::Head
        }
    }
}
