//! The bytes of replies.

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use crate::MIN_ROOM;
use crate::head::{Framing, Persistence};
use crate::route::Route;

pub(crate) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// How many pipelined `/plaintext` replies can leave in one write.
pub(crate) const PLAINTEXT_RUN: usize = 32;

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

/// A reply, less the fields that depend on the time and the connection.
pub(crate) struct Reply {
    status: &'static str,
    fields: &'static str,
    framing: Framing,
    /// Empty where the body is streamed.
    body: &'static str,
}

impl Reply {
    fn fixed(status: &'static str, fields: &'static str, body: &'static str) -> Self {
        Self {
            status,
            fields,
            framing: Framing::Length(body.len() as u64),
            body,
        }
    }

    /// `streamed` is the framing of the body, for the routes that stream theirs.
    pub(crate) fn to(route: Route, streamed: Framing) -> Self {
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
                framing: streamed,
                ..ok(
                    "Content-Type: application/octet-stream\r\nX-Content-Type-Options: nosniff\r\n",
                    "",
                )
            },
            Route::ServerOptions => ok("", ""),
            Route::NotFound => Self::fixed("404 Not Found", PLAIN_TEXT, "No such path; see /.\n"),
            Route::MethodNotAllowed => Self::fixed(
                "405 Method Not Allowed",
                "Allow: GET, HEAD\r\nContent-Type: text/plain\r\n",
                "Only /echo takes methods other than GET and HEAD.\n",
            ),
        }
    }

    pub(crate) fn refusing(refusal: Refusal) -> Self {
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
}

/// Renders replies into memory that is allocated once.
pub(crate) struct Renderer {
    unix_seconds: u64,
    /// From the end of the status line to the end of the Date field.
    common_fields: Vec<u8>,
    /// The reply to `/plaintext`, [`PLAINTEXT_RUN`] times over.
    plaintext_run: Vec<u8>,
    scratch: Vec<u8>,
}

impl Renderer {
    pub(crate) fn new() -> Self {
        let mut renderer = Self {
            unix_seconds: 0,
            common_fields: Vec::new(),
            plaintext_run: Vec::new(),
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

    #[cold]
    fn refresh(&mut self) {
        const END_OF_YEAR_9999: u64 = 253_402_300_799;
        let time = UNIX_EPOCH + Duration::from_secs(self.unix_seconds.min(END_OF_YEAR_9999));
        let date = httpdate::HttpDate::from(time);
        self.common_fields.clear();
        let fields = format_args!("\r\nServer: Shunt\r\nDate: {date}\r\n");
        append(&mut self.common_fields, fields);

        let reply = Reply::to(Route::Plaintext, Framing::Length(0));
        self.render(&reply, Persistence::Implied, false);
        self.plaintext_run.clear();
        for _ in 0..PLAINTEXT_RUN {
            self.plaintext_run.extend_from_slice(&self.scratch);
        }
    }

    /// The reply to `/plaintext`, `count` times over.
    #[inline]
    pub(crate) fn plaintext(&self, count: usize) -> &[u8] {
        &self.plaintext_run[..self.plaintext_run.len() / PLAINTEXT_RUN * count]
    }

    pub(crate) fn render(
        &mut self,
        reply: &Reply,
        persistence: Persistence,
        omit_body: bool,
    ) -> &[u8] {
        let out = &mut self.scratch;
        out.clear();
        out.extend_from_slice(b"HTTP/1.1 ");
        out.extend_from_slice(reply.status.as_bytes());
        out.extend_from_slice(&self.common_fields);
        out.extend_from_slice(reply.fields.as_bytes());
        match persistence {
            Persistence::Implied => {}
            Persistence::Announced => out.extend_from_slice(b"Connection: keep-alive\r\n"),
            Persistence::Close => out.extend_from_slice(b"Connection: close\r\n"),
        }
        match reply.framing {
            Framing::Length(len) => append(out, format_args!("Content-Length: {len}\r\n\r\n")),
            Framing::Chunked => out.extend_from_slice(b"Transfer-Encoding: chunked\r\n\r\n"),
        }
        if !omit_body {
            out.extend_from_slice(reply.body.as_bytes());
        }
        out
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
