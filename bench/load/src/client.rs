//! One connection's state, and the writing of its requests.

use std::time::{Duration, Instant};

use shunt::Connection;

use super::http2::Multiplexer;
use super::mix::{Burst, Mix, Position};
use super::needle::Search;
use super::request::SHORT_BYTES;
use super::response::Reader;
use super::tcp::TcpReader;
use super::tls::TlsStream;

/// Short requests are joined up to about this length, which is also that of a TLS record.
const JOINED_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Connecting,
    /// In the TLS handshake, or waiting for an HTTP/2 server's first frame.
    Handshaking,
    Idle,
    Waiting,
    /// The replies came early, and the rest of a body is still being written.
    Finishing,
    /// Open for HTTP/2 streams.
    Multiplexing,
    /// It takes no more requests, and its slot has gone to the next connection. Letting the server
    /// close first keeps TIME-WAIT off our ports.
    Closing,
    Done,
}

#[derive(Default)]
pub struct Client {
    pub phase: Phase,
    pub reader: Reader,
    pub tcp_reader: TcpReader,
    /// For the text that the current reply must contain.
    pub search: Search,
    /// Received, but too little to be parsed yet.
    pub unread: Vec<u8>,
    /// The requests in flight, except in HTTP/2.
    pub burst: Option<Burst>,
    pub http2: Option<Box<Multiplexer>>,
    /// It is in its worker's queue of connections that can take a request.
    pub is_available: bool,
    /// In HTTP/2: the timer is set for no later than the first stream's timeout.
    pub has_stream_timer: bool,
    pub handshake_began: Option<Instant>,
    pub tls: Option<Box<TlsStream>>,
    /// What was unacknowledged of a long write, to tell a slow reader from a stopped one.
    pub queued: usize,
    unwritten: Unwritten,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Unwritten {
    first: Position,
    count: u16,
    /// How much of the first has been written.
    offset: usize,
}

/// The requests that a worker last joined. Without a mix, the next are the same.
#[derive(Default)]
pub struct WriteBuffer {
    bytes: Vec<u8>,
    /// What is unwritten before these bytes, and after them.
    before: Unwritten,
    after: Unwritten,
}

impl Client {
    /// How long the handshake that has just ended took. The next one, if any, begins now.
    pub fn handshake_time(&mut self, now: Instant) -> Duration {
        now - self.handshake_began.replace(now).unwrap_or(now)
    }

    #[inline]
    pub fn send(
        &mut self,
        connection: &mut Connection<'_>,
        burst: Burst,
        mix: &Mix,
        joined: &mut WriteBuffer,
    ) {
        (self.phase, self.burst, self.queued) = (Phase::Waiting, Some(burst), 0);
        let (first, mut count, offset) = (burst.first, burst.count, 0);
        if mix.has_closing
            && let Some(index) = mix.of(burst).position(|request| request.closes)
        {
            count = index as u16 + 1;
        }
        self.unwritten = Unwritten {
            first,
            count,
            offset,
        };
        self.write(connection, mix, joined);
    }

    #[inline]
    pub fn has_written_all(&self) -> bool {
        self.unwritten.count == 0
    }

    /// Whether the server has yet to receive some of the burst's first request, which is a long one.
    pub fn is_uploading(&self, connection: &Connection<'_>, burst: Burst) -> bool {
        self.unwritten.count >= burst.count
            || burst.count == 1 && self.queued > 0 && connection.status().unacknowledged_bytes > 0
    }

    pub fn has_requests(&self) -> bool {
        self.burst.is_some() || self.http2.as_ref().is_some_and(|it| it.has_streams())
    }

    /// Writes the HTTP/2 frames that there is room for.
    #[inline]
    pub fn write_frames(&mut self, connection: &mut Connection<'_>, mix: &Mix) {
        if let Some(http2) = &mut self.http2 {
            http2.flush(mix, connection.now(), |bytes| match &mut self.tls {
                Some(tls) => tls.send(connection, bytes),
                None => connection.send(bytes),
            });
        }
    }

    /// Writes what there is room for.
    #[inline]
    pub fn write(&mut self, connection: &mut Connection<'_>, mix: &Mix, joined: &mut WriteBuffer) {
        let mut written = 0;
        while !self.has_written_all() {
            let (request, offset) = (mix.at(self.unwritten.first), self.unwritten.offset);
            let in_body = offset.checked_sub(request.start.len());
            let piece = match in_body {
                Some(done) => &request.long_body[done..],
                None if self.unwritten.count == 1 => &request.start[offset..],
                None => joined.of(self.unwritten, mix),
            };
            let taken = match (&mut self.tls, in_body) {
                (Some(tls), _) => tls.send(connection, piece),
                (None, Some(done)) => connection.send_shared(&request.long_body.slice(done..)),
                (None, None) => connection.send(piece),
            };
            if taken == 0 {
                break;
            }
            if self.unwritten == joined.before && taken == joined.bytes.len() {
                self.unwritten = joined.after;
            } else {
                self.unwritten.pass(mix, taken);
            }
            written += taken;
        }
        if written > SHORT_BYTES || self.queued > 0 {
            self.queued = connection.status().unacknowledged_bytes;
        }
    }
}

impl WriteBuffer {
    /// What comes next, up to a long body.
    fn of(&mut self, unwritten: Unwritten, mix: &Mix) -> &[u8] {
        if self.before != unwritten {
            (self.before, self.after) = (unwritten, unwritten);
            self.bytes.clear();
            while self.after.count > 0
                && self.bytes.len() < JOINED_BYTES
                && let Some(next @ [_, ..]) =
                    mix.at(self.after.first).start.get(self.after.offset..)
            {
                self.bytes.extend_from_slice(next);
                self.after.pass(mix, next.len());
            }
        }
        &self.bytes
    }
}

impl Unwritten {
    #[inline]
    fn pass(&mut self, mix: &Mix, bytes: usize) {
        self.offset += bytes;
        while self.offset > 0
            && let Some(beyond) = self.offset.checked_sub(mix.at(self.first).len())
        {
            (self.first, self.offset) = (mix.after(self.first, 1), beyond);
            self.count -= 1;
        }
    }
}
