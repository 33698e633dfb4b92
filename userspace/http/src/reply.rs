//! The bytes of replies.

use std::io::Write;

use crate::message::{Framing, Persistence, Refusal};
use crate::route::Route;
use crate::syntax::http_date;
use crate::transport::MIN_ROOM;

pub(crate) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// How many pipelined replies of one kind can leave in one write.
pub(crate) const RUN: usize = 32;

const PLAIN_TEXT: &str = "Content-Type: text/plain\r\n";
const PATTERN_PERIOD: usize = 251;
const PATTERN_RUN: usize = 64 * 1024;

static PATTERN: [u8; PATTERN_RUN + PATTERN_PERIOD] = {
    let mut pattern = [0; PATTERN_RUN + PATTERN_PERIOD];
    let mut index = 0;
    while index < pattern.len() {
        pattern[index] = (index % PATTERN_PERIOD) as u8;
        index += 1;
    }
    pattern
};

/// Up to `most` bytes of the body of `/bytes/N`, from `offset` on.
pub(crate) fn pattern(offset: u64, most: u64) -> &'static [u8] {
    let start = (offset % PATTERN_PERIOD as u64) as usize;
    &PATTERN[start..][..most.min(PATTERN_RUN as u64) as usize]
}

/// A reply, less the fields that depend on the time and the connection.
struct Reply<'a> {
    status: &'static str,
    fields: &'a str,
    /// `None` where the status rules a body out.
    framing: Option<Framing>,
    /// Empty where the body is streamed.
    body: &'static str,
}

impl Reply<'_> {
    fn fixed(status: &'static str, fields: &'static str, body: &'static str) -> Self {
        Self {
            status,
            fields,
            framing: Some(Framing::Length(body.len() as u64)),
            body,
        }
    }

    /// `streamed` is the framing of the body, for the routes that stream theirs.
    fn to(route: Route, streamed: Framing) -> Self {
        let ok = |fields, body| Self::fixed("200 OK", fields, body);
        match route {
            Route::Index => ok("Content-Type: text/html\r\n", include_str!("index.html")),
            Route::Plaintext => ok(PLAIN_TEXT, "Hello, World!"),
            Route::Json => ok(
                "Content-Type: application/json\r\n",
                r#"{"message":"Hello, World!"}"#,
            ),
            // A browser must never render what a client sent.
            Route::Echo | Route::Bytes => Self {
                framing: Some(streamed),
                ..ok(
                    "Content-Type: application/octet-stream\r\nX-Content-Type-Options: nosniff\r\n",
                    "",
                )
            },
            Route::Options => ok("Allow: GET, HEAD, OPTIONS\r\n", ""),
            Route::NotModified => Self {
                framing: None,
                ..Self::fixed("304 Not Modified", "", "")
            },
            Route::PreconditionFailed => Self::fixed(
                "412 Precondition Failed",
                PLAIN_TEXT,
                "The resource exists, and has no entity tag.\n",
            ),
            Route::UnknownMethod => Self::fixed(
                "501 Not Implemented",
                PLAIN_TEXT,
                "Only /echo takes methods that are not standard.\n",
            ),
            Route::Forbidden => Self::fixed(
                "403 Forbidden",
                PLAIN_TEXT,
                "The server may not read this file.\n",
            ),
            Route::Unavailable => Self::fixed(
                "503 Service Unavailable",
                "Retry-After: 1\r\nContent-Type: text/plain\r\n",
                "The file cannot be read now.\n",
            ),
            Route::NotFound => Self::fixed("404 Not Found", PLAIN_TEXT, "No such path; see /.\n"),
            Route::MethodNotAllowed => Self::fixed(
                "405 Method Not Allowed",
                "Allow: GET, HEAD, OPTIONS\r\nContent-Type: text/plain\r\n",
                "Only /echo takes methods other than GET, HEAD and OPTIONS.\n",
            ),
        }
    }

    fn refusing(refusal: Refusal) -> Self {
        let (status, body) = match refusal {
            Refusal::BadRequest => ("400 Bad Request", "Malformed or ambiguous request.\n"),
            Refusal::Timeout => ("408 Request Timeout", "The request took too long.\n"),
            Refusal::TargetTooLong => ("414 URI Too Long", "The request line is too long.\n"),
            Refusal::ExpectationFailed => ("417 Expectation Failed", "Unknown expectation.\n"),
            Refusal::FieldsTooLarge => (
                "431 Request Header Fields Too Large",
                "The fields are too long or too many.\n",
            ),
            Refusal::NotImplemented => (
                "501 Not Implemented",
                "No tunnels, and no transfer coding but chunked.\n",
            ),
            Refusal::VersionNotSupported => (
                "505 HTTP Version Not Supported",
                "Use HTTP/1.1 or HTTP/1.0.\n",
            ),
        };
        Self::fixed(status, PLAIN_TEXT, body)
    }

    fn append_to(&self, out: &mut Vec<u8>, date: &[u8], persistence: Persistence, omit_body: bool) {
        out.extend_from_slice(b"HTTP/1.1 ");
        out.extend_from_slice(self.status.as_bytes());
        out.extend_from_slice(b"\r\nServer: Shunt\r\n");
        out.extend_from_slice(date);
        out.extend_from_slice(self.fields.as_bytes());
        match persistence {
            Persistence::Implied => {}
            Persistence::Announced => out.extend_from_slice(b"Connection: keep-alive\r\n"),
            Persistence::Close => out.extend_from_slice(b"Connection: close\r\n"),
        }
        match self.framing {
            Some(Framing::Length(len)) => {
                out.extend_from_slice(b"Content-Length: ");
                append_decimal(out, len);
                out.extend_from_slice(b"\r\n\r\n");
            }
            Some(Framing::Chunked) => out.extend_from_slice(b"Transfer-Encoding: chunked\r\n\r\n"),
            None => out.extend_from_slice(b"\r\n"),
        }
        if !omit_body {
            out.extend_from_slice(self.body.as_bytes());
        }
    }
}

/// Renders replies into memory that is used again and again.
pub(crate) struct Renderer {
    unix_seconds: u64,
    /// The whole line.
    date: Vec<u8>,
    /// By route and persistence, the replies that depend on nothing else, [`RUN`] times over. Each
    /// is rendered at its first use in a second.
    runs: [[Vec<u8>; 3]; Route::COUNT],
    scratch: Vec<u8>,
}

impl Renderer {
    pub(crate) fn new() -> Self {
        let mut renderer = Self {
            unix_seconds: 0,
            date: Vec::new(),
            runs: Default::default(),
            scratch: Vec::with_capacity(MIN_ROOM),
        };
        renderer.refresh();
        renderer
    }

    #[inline]
    pub(crate) fn set_clock(&mut self, unix_seconds: u64) {
        if unix_seconds != self.unix_seconds {
            self.unix_seconds = unix_seconds;
            self.refresh();
        }
    }

    pub(crate) fn unix_seconds(&self) -> u64 {
        self.unix_seconds
    }

    #[cold]
    fn refresh(&mut self) {
        let date = http_date(self.unix_seconds);
        self.date.clear();
        append(&mut self.date, format_args!("Date: {date}\r\n"));
        self.runs.iter_mut().flatten().for_each(Vec::clear);
    }

    /// The reply of a route that does not stream, [`RUN`] times over.
    #[inline]
    pub(crate) fn run(&mut self, route: Route, persistence: Persistence) -> &[u8] {
        let run = &mut self.runs[route as usize][persistence as usize];
        if run.is_empty() {
            render_run(run, route, &self.date, persistence);
        }
        run
    }

    /// The head, with the body unless that is streamed, in which case it has this `framing`.
    #[inline]
    pub(crate) fn reply(
        &mut self,
        route: Route,
        framing: Framing,
        persistence: Persistence,
        omit_body: bool,
    ) -> &[u8] {
        if route.streams() || omit_body {
            return self.render(&Reply::to(route, framing), persistence, omit_body);
        }
        let run = self.run(route, persistence);
        &run[..run.len() / RUN]
    }

    /// The head of a reply that is not a route's. `len` is `None` if the status rules a body out.
    pub(crate) fn head(
        &mut self,
        status: &'static str,
        fields: &str,
        len: Option<u64>,
        persistence: Persistence,
    ) -> &[u8] {
        let reply = Reply {
            status,
            fields,
            framing: len.map(Framing::Length),
            body: "",
        };
        self.render(&reply, persistence, true)
    }

    pub(crate) fn refusal(&mut self, refusal: Refusal, omit_body: bool) -> &[u8] {
        self.render(&Reply::refusing(refusal), Persistence::Close, omit_body)
    }

    fn render(&mut self, reply: &Reply<'_>, persistence: Persistence, omit_body: bool) -> &[u8] {
        self.scratch.clear();
        reply.append_to(&mut self.scratch, &self.date, persistence, omit_body);
        &self.scratch
    }

    pub(crate) fn chunk_size(&mut self, size: u64) -> &[u8] {
        self.scratch.clear();
        append(&mut self.scratch, format_args!("{size:x}\r\n"));
        &self.scratch
    }
}

fn append(out: &mut Vec<u8>, text: std::fmt::Arguments<'_>) {
    out.write_fmt(text).expect("a vector takes any write");
}

#[cold]
fn render_run(run: &mut Vec<u8>, route: Route, date: &[u8], persistence: Persistence) {
    Reply::to(route, Framing::Length(0)).append_to(run, date, persistence, false);
    let len = run.len();
    (1..RUN).for_each(|_| run.extend_from_within(..len));
}

/// Several times cheaper than formatting.
fn append_decimal(out: &mut Vec<u8>, number: u64) {
    if number >= 10 {
        append_decimal(out, number / 10);
    }
    out.push(b'0' + (number % 10) as u8);
}
