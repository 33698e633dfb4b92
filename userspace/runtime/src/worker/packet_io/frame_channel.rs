//! Frames between a process that has the queues and an earlier one that still has connections.
//!
//! A frame channel is a `SOCK_SEQPACKET` socket, and a message is a turn's records. So the two share no
//! memory and no lock, and neither can make the other wait.

use std::io::{ErrorKind, Read};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use shunt_xsk::{Flush, LONGEST_FRAME};
use socket2::Socket;

/// A record's kind, its asker, and its frame's length.
const HEADER: usize = 6;
/// A message that has grown to this length is sent.
const FULL: usize = 32 << 10;
const LONGEST_MESSAGE: usize = FULL + HEADER + LONGEST_FRAME;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::worker) enum Kind {
    /// From the earlier process, for the wire.
    Send,
    /// To it: a frame of no flow that the later process knows.
    Ask,
    /// A frame that is not to come back, for a port on which the later one does not listen yet.
    Take,
    /// The answer to `Ask`, with the frame.
    NotMine,
}

pub(in crate::worker) struct Record<'a> {
    pub(in crate::worker) kind: Kind,
    /// Tells one holder of the queues from the next, who may get the answer.
    pub(in crate::worker) asker: u8,
    pub(in crate::worker) frame: &'a [u8],
}

#[derive(Default)]
pub(in crate::worker) struct Message {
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

    pub(in crate::worker) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Shows `take` each record until it says `false`, which leaves that one for the next call.
    pub(in crate::worker) fn consume(&mut self, mut take: impl FnMut(Record<'_>) -> bool) {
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

fn read_record(bytes: &[u8]) -> Option<Record<'_>> {
    let ([kind, asker, len @ ..], rest) = bytes.split_first_chunk::<HEADER>()?;
    let kinds = [Kind::Send, Kind::Ask, Kind::Take, Kind::NotMine];
    Some(Record {
        kind: *kinds.get(usize::from(*kind))?,
        asker: *asker,
        frame: rest.get(..u32::from_le_bytes(*len) as usize)?,
    })
}

pub(crate) struct FrameChannel {
    socket: Arc<Socket>,
    pub(in crate::worker) incoming: Message,
    pub(in crate::worker) outgoing: Message,
    /// What outgoing records carry.
    pub(in crate::worker) asker: u8,
    /// Several workers may write to one socket, but only one reads it.
    pub(in crate::worker) reads: bool,
    pub(in crate::worker) writes: bool,
}

impl FrameChannel {
    /// `socket` must not block.
    pub(crate) fn new(socket: Arc<Socket>, asker: u8, reads: bool, writes: bool) -> Self {
        Self {
            socket,
            incoming: Message::new(),
            outgoing: Message::new(),
            asker,
            reads,
            writes,
        }
    }

    /// Says whether `incoming` has records.
    pub(in crate::worker) fn receive(&mut self) -> bool {
        if self.reads && self.incoming.is_empty() {
            match (&*self.socket).read(&mut self.incoming.bytes) {
                Ok(0) => self.reads = false,
                Ok(len) => (self.incoming.start, self.incoming.end) = (0, len),
                // A reset is reported once, and messages may follow it.
                Err(_) => {}
            }
        }
        !self.incoming.is_empty()
    }

    /// What is on its way can still be received. The other side keeps the rest.
    pub(in crate::worker) fn refuse_more(&self) {
        let _ = self.socket.shutdown(Shutdown::Read);
    }

    /// Room for one frame, or `None` while the other side is behind.
    #[cold]
    pub(in crate::worker) fn room(&mut self) -> Option<&mut [u8]> {
        if self.outgoing.end >= FULL && self.flush() != Flush::Sent {
            return None;
        }
        Some(&mut self.outgoing.bytes[self.outgoing.end + HEADER..][..LONGEST_FRAME])
    }

    #[cold]
    pub(in crate::worker) fn commit(&mut self, kind: Kind, len: usize) {
        let header = &mut self.outgoing.bytes[self.outgoing.end..][..HEADER];
        header[..2].copy_from_slice(&[kind as u8, self.asker]);
        header[2..].copy_from_slice(&(len as u32).to_le_bytes());
        self.outgoing.end += HEADER + len;
    }

    /// Says `false`, and drops the frame, if there is no room.
    pub(in crate::worker) fn push(&mut self, kind: Kind, frame: &[u8]) -> bool {
        let Some(room) = self.room().and_then(|room| room.get_mut(..frame.len())) else {
            return false;
        };
        room.copy_from_slice(frame);
        self.commit(kind, frame.len());
        true
    }

    pub(in crate::worker) fn flush(&mut self) -> Flush {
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

    pub(in crate::worker) fn descriptor(&self) -> Option<RawFd> {
        self.reads.then(|| self.socket.as_raw_fd())
    }
}
