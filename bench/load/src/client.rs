//! One connection's state, and the writing of its requests.

use std::time::{Duration, Instant};

use shunt::Connection;

use super::mix::{Mix, Position};
use super::request::SHORT_BYTES;
use super::response::Reader;
use super::tls::Stream;

/// Short requests are joined up to about this length, which is also that of a TLS record.
const JOINED_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Connecting,
    /// In the TLS handshake.
    Securing,
    Idle,
    Waiting,
    /// The replies came early, and the rest of a body is still being written.
    Finishing,
    /// The server said that it would close. Letting it go first keeps TIME-WAIT off our ports.
    AwaitingClose,
    /// Its place has been given to the next connection.
    Done,
}

/// Requests that follow each other in the mix, and have not been answered.
#[derive(Clone, Copy)]
pub struct Burst {
    pub first: Position,
    pub count: u16,
    /// What their latency counts from.
    pub started: Instant,
}

#[derive(Default)]
pub struct Client {
    pub phase: Phase,
    pub reader: Reader,
    pub burst: Option<Burst>,
    pub handshake_began: Option<Instant>,
    pub tls: Option<Box<Stream>>,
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
        let (first, count, offset) = (burst.first, burst.count, 0);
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
