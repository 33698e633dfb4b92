//! Frames between a process that has the queues and an old one that still has connections.
//!
//! A frame channel is a `SOCK_SEQPACKET` socket, and a message is a turn's records. So the two share no
//! memory and no lock, and neither can make the other wait.

use std::io::{self, ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use shunt_xsk::{Flush, LONGEST_FRAME};
use socket2::{Domain, Socket, Type};

/// For each direction. It holds what a ring does.
const BUFFER_BYTES: usize = 4 << 20;
/// A record's kind, its tag, and its frame's length.
const HEADER: usize = 6;
/// A message that has grown to this length is sent.
const FULL: usize = 32 << 10;
const LONGEST_MESSAGE: usize = FULL + HEADER + LONGEST_FRAME;
/// What is read from one channel in one turn. A count of messages would starve a process whose
/// turns are shorter than the reader's.
const BYTES_PER_TURN: usize = 256 << 10;
/// A shorter message counts as this long, for its system call.
const LEAST_COUNTED: usize = 2 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// From the old process, for the wire.
    Send,
    /// To it: a frame of no flow that the new process knows.
    Ask,
    /// A frame that is not to come back, for a port on which the new one does not listen yet.
    Take,
    /// The answer to `Ask`, with the frame.
    NotMine,
}

pub(super) struct Record<'a> {
    pub(super) kind: Kind,
    /// Chosen by the process that asks, and returned with the answer.
    pub(super) tag: u8,
    pub(super) frame: &'a [u8],
}

#[derive(Default)]
pub(super) struct Message {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Message {
    fn new() -> Self {
        Self {
            bytes: vec![0; LONGEST_MESSAGE],
            ..Self::default()
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Shows `take` each record until it says `false`, which leaves that one for the next call.
    pub(super) fn consume(&mut self, mut take: impl FnMut(Record<'_>) -> bool) {
        while let Some(record) = read_record(&self.bytes[self.start..self.end]) {
            let len = HEADER + record.frame.len();
            if !take(record) {
                return;
            }
            self.start += len;
        }
        (self.start, self.end) = (0, 0);
    }
}

pub(super) fn record_header(kind: Kind, tag: u8, len: usize) -> [u8; HEADER] {
    let [a, b, c, d] = (len as u32).to_le_bytes();
    [kind as u8, tag, a, b, c, d]
}

/// Reads a turn's share with `read`, which returns a message's length. Says whether there was any.
pub(super) fn read_for_a_turn(mut read: impl FnMut() -> Option<usize>) -> bool {
    let mut bytes = 0;
    while bytes < BYTES_PER_TURN
        && let Some(len) = read()
    {
        bytes += len.max(LEAST_COUNTED);
    }
    bytes > 0
}

pub(crate) fn socket_pair() -> io::Result<(Socket, Socket)> {
    let (one, other) = Socket::pair(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
    for socket in [&one, &other] {
        let force = nix::sys::socket::sockopt::SndBufForce;
        // After a change of user, `net.core.wmem_max` is the limit.
        nix::sys::socket::setsockopt(socket, force, &BUFFER_BYTES)
            .or_else(|_| socket.set_send_buffer_size(BUFFER_BYTES))?;
    }
    Ok((one, other))
}

fn read_record(bytes: &[u8]) -> Option<Record<'_>> {
    let ([kind, tag, len @ ..], rest) = bytes.split_first_chunk::<HEADER>()?;
    let kinds = [Kind::Send, Kind::Ask, Kind::Take, Kind::NotMine];
    Some(Record {
        kind: *kinds.get(usize::from(*kind))?,
        tag: *tag,
        frame: rest.get(..u32::from_le_bytes(*len) as usize)?,
    })
}

pub(super) struct FrameChannel {
    socket: Arc<Socket>,
    pub(super) incoming: Message,
    pub(super) outgoing: Message,

    /// Several workers may write to one socket, but only one reads it.
    pub(super) reads: bool,
    pub(super) writes: bool,
}

impl FrameChannel {
    /// `socket` must not block.
    pub(super) fn new(socket: Arc<Socket>, reads: bool, writes: bool) -> Self {
        Self {
            socket,
            incoming: Message::new(),
            outgoing: Message::new(),
            reads,
            writes,
        }
    }

    /// The length of the message in `incoming`, if that has records.
    pub(super) fn receive(&mut self) -> Option<usize> {
        if self.reads && self.incoming.is_empty() {
            match (&*self.socket).read(&mut self.incoming.bytes) {
                Ok(0) => self.reads = false,
                Ok(len) => (self.incoming.start, self.incoming.end) = (0, len),
                // A reset is reported once, and messages may follow it.
                Err(_) => {}
            }
        }
        (!self.incoming.is_empty()).then_some(self.incoming.end)
    }

    /// What is on its way can still be received. The other side keeps the rest.
    pub(super) fn refuse_more(&self) {
        let _ = self.socket.shutdown(Shutdown::Read);
    }

    /// Room for one frame, or `None` while the other side is behind.
    #[cold]
    pub(super) fn room(&mut self) -> Option<&mut [u8]> {
        if self.outgoing.end >= FULL && self.flush() != Flush::Sent {
            return None;
        }
        Some(&mut self.outgoing.bytes[self.outgoing.end + HEADER..][..LONGEST_FRAME])
    }

    #[cold]
    pub(super) fn commit(&mut self, kind: Kind, tag: u8, len: usize) {
        let header = &mut self.outgoing.bytes[self.outgoing.end..][..HEADER];
        header.copy_from_slice(&record_header(kind, tag, len));
        self.outgoing.end += HEADER + len;
    }

    /// Says `false`, and drops the frame, if there is no room.
    pub(super) fn push(&mut self, kind: Kind, tag: u8, frame: &[u8]) -> bool {
        let Some(room) = self.room().and_then(|room| room.get_mut(..frame.len())) else {
            return false;
        };
        room.copy_from_slice(frame);
        self.commit(kind, tag, frame.len());
        true
    }

    pub(super) fn flush(&mut self) -> Flush {
        if self.outgoing.is_empty() {
            return Flush::Idle;
        }
        let message = &self.outgoing.bytes[..self.outgoing.end];
        match self.socket.send_with_flags(message, libc::MSG_NOSIGNAL) {
            Ok(_) => {
                self.outgoing.end = 0;
                Flush::Sent
            }
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                self.writes = false;
                Flush::LinkDown
            }
            Err(_) => Flush::Told,
        }
    }

    pub(super) fn descriptor(&self) -> Option<RawFd> {
        self.reads.then(|| self.socket.as_raw_fd())
    }
}
