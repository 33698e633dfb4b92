//! Messages with descriptors, between two processes. Only [`ControlChannel::request`] ever waits.
//!
//! A message is a length and a count, a byte for each group of descriptors, and the JSON. The
//! framing and `Hello`'s version field never change, so that any two versions can refuse each other
//! clearly.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recv, recvmsg, sendmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::protocol::{Attachments, Descriptors, SharedFd};

const HEADER: usize = 8;
/// The kernel's limit for one `sendmsg`.
const DESCRIPTORS_AT_ONCE: usize = 253;
const MOST_DESCRIPTORS: usize = 1 << 20;
const LONGEST_MESSAGE: usize = 16 << 20;
const READ_SIZE: usize = 64 << 10;

/// The socket itself stays blocking, since a process of an older version may share it.
pub(super) struct ControlChannel {
    stream: UnixStream,
    /// The message that has begun to arrive.
    received: (Vec<u8>, Descriptors),
    unsent: VecDeque<(Vec<u8>, Vec<SharedFd>)>,
}

#[derive(PartialEq, Eq)]
pub(super) enum Input {
    Nothing,
    Bytes,
    Closed,
}

/// Whether the error says that the other process has closed the channel, or died.
pub(super) fn is_closed(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    [UnexpectedEof, BrokenPipe, ConnectionReset].contains(&error.kind())
}

impl ControlChannel {
    pub(super) fn new(stream: UnixStream) -> Self {
        Self {
            stream,
            received: Default::default(),
            unsent: VecDeque::new(),
        }
    }

    /// What the socket has no room for waits for [`flush`](Self::flush).
    pub(super) fn send(&mut self, message: &impl Serialize, with: Attachments) -> io::Result<()> {
        let (json, descriptors) = (serde_json::to_vec(message)?, with.0);
        let header = [json.len(), descriptors.len()].map(|count| (count as u32).to_le_bytes());
        self.unsent.push_back((header.concat(), Vec::new()));
        let groups = descriptors.chunks(DESCRIPTORS_AT_ONCE);
        self.unsent
            .extend(groups.map(|group| (vec![0], group.to_vec())));
        self.unsent.push_back((json, Vec::new()));
        self.flush()
    }

    /// That the other process has closed is no error here. Its last message may say why.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        while let Some((bytes, descriptors)) = self.unsent.front_mut() {
            let raw = Vec::from_iter(descriptors.iter().map(|fd| fd.as_fd().as_raw_fd()));
            let control = (!raw.is_empty()).then_some(ControlMessage::ScmRights(&raw));
            let (parts, flags) = (
                [IoSlice::new(bytes)],
                MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT,
            );
            match sendmsg::<()>(
                self.stream.as_raw_fd(),
                &parts,
                control.as_slice(),
                flags,
                None,
            ) {
                Ok(len) if len == bytes.len() => drop(self.unsent.pop_front()),
                Ok(len) => drop(bytes.drain(..len)),
                Err(Errno::EAGAIN) => break,
                Err(error) => {
                    self.unsent.clear();
                    return Some(error.into())
                        .filter(|error| !is_closed(error))
                        .map_or(Ok(()), Err);
                }
            }
        }
        Ok(())
    }

    pub(super) fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// `None` until a whole message has arrived.
    pub(super) fn try_receive<T: DeserializeOwned>(
        &mut self,
    ) -> io::Result<Option<(T, Descriptors)>> {
        let json_start = loop {
            let (json_start, end) = self.layout()?;
            match end - self.received.0.len() {
                0 => break json_start,
                missing if self.read(missing.min(READ_SIZE))? => {}
                _ => return Ok(None),
            }
        };
        let (bytes, descriptors) = mem::take(&mut self.received);
        // An early end of the JSON must not pass for that of the channel.
        let message = serde_json::from_slice(&bytes[json_start..]);
        let message = message.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        Ok(Some((message, descriptors)))
    }

    /// Where the JSON of the current message begins and ends, as far as is known.
    fn layout(&self) -> io::Result<(usize, usize)> {
        let (bytes, descriptors) = &self.received;
        let Some(&[a, b, c, d, count @ ..]) = bytes.first_chunk::<HEADER>() else {
            return Ok((HEADER, HEADER));
        };
        let [len, count] = [[a, b, c, d], count].map(|word| u32::from_le_bytes(word) as usize);
        if len > LONGEST_MESSAGE || count > MOST_DESCRIPTORS || descriptors.0.len() > count {
            return Err(ErrorKind::InvalidData.into());
        }
        let json_start = HEADER + count.div_ceil(DESCRIPTORS_AT_ONCE);
        Ok((json_start, json_start + len))
    }

    /// Reads at most `len` bytes, and says whether there were any.
    fn read(&mut self, len: usize) -> io::Result<bool> {
        let (mut bytes, mut control) =
            (vec![0; len], nix::cmsg_space!([RawFd; DESCRIPTORS_AT_ONCE]));
        let mut parts = [IoSliceMut::new(&mut bytes)];
        let flags = MsgFlags::MSG_CMSG_CLOEXEC | MsgFlags::MSG_DONTWAIT;
        let received = match recvmsg::<()>(
            self.stream.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            flags,
        ) {
            Err(Errno::EAGAIN) => return Ok(false),
            received => received?,
        };
        let too_many = |_| io::Error::other("too many open files: raise `ulimit -n`");
        for message in received.cmsgs().map_err(too_many)? {
            if let ControlMessageOwned::ScmRights(group) = message {
                // SAFETY: the kernel has just made the descriptor, and nothing else owns it.
                let own = |fd| Some(unsafe { OwnedFd::from_raw_fd(fd) });
                self.received.1.0.extend(group.into_iter().map(own));
            }
        }
        match received.bytes {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            len => {
                self.received.0.extend(&bytes[..len]);
                Ok(true)
            }
        }
    }

    /// Sends a message and waits for the answer. This is for a process that serves nobody yet.
    pub(super) fn request<T: DeserializeOwned>(
        &mut self,
        message: &impl Serialize,
        with: Attachments,
        timeout: Duration,
    ) -> io::Result<(T, Descriptors)> {
        let deadline = Instant::now() + timeout;
        self.send(message, with)?;
        loop {
            if let Some(answer) = self.try_receive()? {
                return Ok(answer);
            }
            let left = deadline
                .checked_duration_since(Instant::now())
                .ok_or(ErrorKind::TimedOut)?;
            let mut events = PollFlags::POLLIN;
            events.set(PollFlags::POLLOUT, self.has_unsent());
            let left = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
            // After a signal, the loop finds nothing and comes back.
            let _ = poll(&mut [PollFd::new(self.stream.as_fd(), events)], left);
            self.flush()?;
        }
    }

    /// For a channel on which only the close matters. It may have changed hands within a message.
    pub(super) fn discard_input(&self) -> Input {
        match recv(
            self.stream.as_raw_fd(),
            &mut [0; 1024],
            MsgFlags::MSG_DONTWAIT,
        ) {
            Err(Errno::EAGAIN) => Input::Nothing,
            Ok(1..) => Input::Bytes,
            Ok(0) | Err(_) => Input::Closed,
        }
    }

    /// To the other side this is as if we had closed. We can still see it close.
    pub(super) fn hang_up(&self) {
        let _ = self.stream.shutdown(Shutdown::Write);
    }
}

impl AsFd for ControlChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}
