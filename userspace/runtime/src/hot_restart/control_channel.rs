//! Messages with descriptors, between two processes.
//!
//! The framing and `Hello` never change, so that any two versions can refuse each other clearly.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::protocol::Descriptors;

/// The kernel's limit for one `sendmsg`.
const DESCRIPTORS_AT_ONCE: usize = 253;
const LONGEST_MESSAGE: usize = 16 << 20;

pub(super) struct ControlChannel(UnixStream);

/// Whether the error says that the other process has closed the channel, or died.
pub(super) fn is_closed(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    [UnexpectedEof, BrokenPipe, ConnectionReset].contains(&error.kind())
}

impl ControlChannel {
    pub(super) fn new(stream: impl Into<UnixStream>, timeout: Duration) -> io::Result<Self> {
        let stream = stream.into();
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self(stream))
    }

    /// A length and a count, a byte for each group of descriptors, and the JSON.
    pub(super) fn send(&self, message: &impl Serialize, with: &Descriptors) -> io::Result<()> {
        let (json, descriptors) = (serde_json::to_vec(message)?, with.raw());
        let header = [json.len(), descriptors.len()].map(|count| (count as u32).to_le_bytes());
        self.write(header.as_flattened(), &[])?;
        for group in descriptors.chunks(DESCRIPTORS_AT_ONCE) {
            self.write(&[0], &[ControlMessage::ScmRights(group)])?;
        }
        self.write(&json, &[])
    }

    fn write(&self, mut bytes: &[u8], control: &[ControlMessage<'_>]) -> io::Result<()> {
        while !bytes.is_empty() {
            let (parts, flags) = ([IoSlice::new(bytes)], MsgFlags::MSG_NOSIGNAL);
            match sendmsg::<()>(self.0.as_raw_fd(), &parts, control, flags, None) {
                Err(nix::Error::EINTR) => {}
                sent => bytes = &bytes[sent?..],
            }
        }
        Ok(())
    }

    pub(super) fn receive<T: DeserializeOwned>(&self) -> io::Result<(T, Descriptors)> {
        let mut header = [[0; 4]; 2];
        (&self.0).read_exact(header.as_flattened_mut())?;
        let [len, count] = header.map(|word| u32::from_le_bytes(word) as usize);
        if len > LONGEST_MESSAGE {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut descriptors = Descriptors::default();
        for _ in 0..count.div_ceil(DESCRIPTORS_AT_ONCE) {
            self.read_group(&mut descriptors)?;
        }
        let mut json = vec![0; len];
        (&self.0).read_exact(&mut json)?;
        let message = serde_json::from_slice(&json);
        // An early end of the JSON must not pass for that of the channel.
        let message = message.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
        Ok((message, descriptors))
    }

    fn read_group(&self, descriptors: &mut Descriptors) -> io::Result<()> {
        let (mut byte, mut control) = ([0], nix::cmsg_space!([RawFd; DESCRIPTORS_AT_ONCE]));
        let (mut parts, flags) = ([IoSliceMut::new(&mut byte)], MsgFlags::MSG_CMSG_CLOEXEC);
        let received = recvmsg::<()>(self.0.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
        if received.bytes == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let too_many = |_| io::Error::other("too many open files: raise `ulimit -n`");
        for message in received.cmsgs().map_err(too_many)? {
            if let ControlMessageOwned::ScmRights(group) = message {
                for fd in group {
                    // SAFETY: the kernel has just made the descriptor, and nothing else owns it.
                    descriptors.add_owned(unsafe { OwnedFd::from_raw_fd(fd) });
                }
            }
        }
        Ok(())
    }

    /// To the other side this is as if we had closed. We can still see it close.
    pub(super) fn hang_up(&self) {
        let _ = self.0.shutdown(Shutdown::Write);
    }

    /// Discards a message that comes first.
    pub(super) fn has_closed(&self) -> bool {
        self.has_news()
            && self
                .receive::<IgnoredAny>()
                .is_err_and(|error| is_closed(&error))
    }

    /// Whether a message has begun to arrive, or the other side has closed.
    pub(super) fn has_news(&self) -> bool {
        let mut entry = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        poll(&mut entry, PollTimeout::ZERO) == Ok(1)
    }
}

impl AsFd for ControlChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
