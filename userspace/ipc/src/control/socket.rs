//! Sending and receiving messages with their descriptors.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::{Domain, Socket, Type};

use crate::interface::{Interface, abstract_address};
use crate::trust::Peer;

const LONGEST_MESSAGE: usize = 2048;
/// Room for credentials and the 253 descriptors that a message can have, so the kernel closes none.
const CONTROL_WORDS: usize = 136;
/// Longer than a daemon takes to start, during which the daemon that it replaces answers nothing.
const TIMEOUT: Duration = Duration::from_secs(30);

pub fn socket_name(interface: &Interface) -> String {
    format!("shunt/if:{}/daemon", interface.index)
}

/// One end of a connection. Its calls never block unless they say so.
pub struct ControlSocket(OwnedFd);

/// A message as it arrived.
pub struct Received<T> {
    pub message: T,
    pub descriptors: Vec<OwnedFd>,
    /// The sending process and its user, if the socket has `SO_PASSCRED` set.
    pub sender: Option<(u32, u32)>,
}

impl ControlSocket {
    /// Connects to the interface's daemon, and to nothing that only claims to be one.
    pub fn connect(interface: &Interface) -> io::Result<Self> {
        let (name, interface) = (socket_name(interface), &interface.name);
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        socket.set_write_timeout(Some(TIMEOUT))?;
        let address = abstract_address(&name)?;
        while let Err(error) = socket.connect(&address) {
            match error.kind() {
                ErrorKind::Interrupted => {}
                ErrorKind::ConnectionRefused => {
                    let message = format!(
                        "no daemon runs on {interface}: start one with `sudo shunt daemon --iface \
                         {interface}`"
                    );
                    return Err(io::Error::new(ErrorKind::NotFound, message));
                }
                _ => return Err(error),
            }
        }
        let peer = Peer::of(&socket)?;
        peer.check_server(interface, &name).map_err(|_| {
            let message = format!(
                "user {}, who holds the daemon's socket @{name}, is neither root nor this user: \
                 start the daemon as root, with `--user` if it is to give up its privileges; if that is \
                 no daemon, find it with `ss -xlp`, and end it",
                peer.user
            );
            io::Error::new(ErrorKind::PermissionDenied, message)
        })?;
        Ok(Self(socket.into()))
    }

    pub fn pair() -> io::Result<(Self, Self)> {
        let (near, far) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        Ok((Self(near.into()), Self(far.into())))
    }

    pub fn send(&self, message: &impl Serialize, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        let numbers = Vec::from_iter(descriptors.iter().map(AsRawFd::as_raw_fd));
        let rights = [ControlMessage::ScmRights(&numbers)];
        let rights = &rights[..numbers.len().min(1)];
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        let pieces = [IoSlice::new(&bytes)];
        sendmsg::<()>(self.0.as_raw_fd(), &pieces, rights, flags, None)?;
        Ok(())
    }

    /// Fails with `UnexpectedEof` once the other end has gone and its messages have been read.
    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<Received<T>> {
        let received = self.receive_any()?;
        Ok(Received {
            message: received.message?,
            descriptors: received.descriptors,
            sender: received.sender,
        })
    }

    /// As [`receive`](Self::receive), but the caller also gets the descriptors of a bad message.
    pub fn receive_any<T: DeserializeOwned>(&self) -> io::Result<Received<io::Result<T>>> {
        let (mut bytes, mut control) = ([0u8; LONGEST_MESSAGE], [0u64; CONTROL_WORDS]);
        let mut pieces = [IoSliceMut::new(&mut bytes)];
        // SAFETY: all zeros are a valid `msghdr`.
        let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
        (header.msg_iov, header.msg_iovlen) = (pieces.as_mut_ptr().cast(), 1);
        header.msg_control = control.as_mut_ptr().cast();
        header.msg_controllen = size_of_val(&control) as _;
        let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
        let len = loop {
            // SAFETY: the header points to buffers of the lengths that it states. nix's own call
            // would leak the descriptors of a message that had too many.
            match Errno::result(unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut header, flags) }) {
                // This comes once, before the messages that are still queued.
                Err(Errno::ECONNRESET) => {}
                outcome => break outcome? as usize,
            }
        };
        // SAFETY: the kernel has just filled in the header and its control messages.
        let (descriptors, sender) = unsafe { take_control_messages(&header) };
        let message = match len {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            _ => serde_json::from_slice(&bytes[..len]).map_err(|_| ErrorKind::InvalidData.into()),
        };
        Ok(Received {
            message,
            descriptors,
            sender,
        })
    }

    /// As [`send`](Self::send), but waits for room.
    pub fn send_waiting(
        &self,
        message: &impl Serialize,
        descriptors: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        self.retry(PollFlags::POLLOUT, || self.send(message, descriptors))
    }

    /// As [`receive`](Self::receive), but waits for a message.
    pub fn receive_waiting<T: DeserializeOwned>(&self) -> io::Result<Received<T>> {
        self.retry(PollFlags::POLLIN, || self.receive())
    }

    fn retry<T>(&self, event: PollFlags, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            match attempt() {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if left.is_zero() => {
                    let message = "the daemon does not answer: see whether its process is stopped";
                    return Err(io::Error::new(ErrorKind::TimedOut, message));
                }
                Err(_) => {}
                done => return done,
            }
            let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
            // After an interruption or any other failure, the next attempt decides.
            let _ = poll(&mut [PollFd::new(self.0.as_fd(), event)], timeout);
        }
    }
}

/// # Safety
/// `recvmsg` has filled in `header`, and nothing else owns the descriptors in it.
unsafe fn take_control_messages(header: &libc::msghdr) -> (Vec<OwnedFd>, Option<(u32, u32)>) {
    let (mut descriptors, mut sender) = (Vec::new(), None);
    // SAFETY: each control message lies whole in the buffer, with data of the type that it names.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(message) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            let len = message.cmsg_len - libc::CMSG_LEN(0) as usize;
            match (message.cmsg_level, message.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_RIGHTS) => {
                    let number = |index| data.cast::<RawFd>().add(index).read_unaligned();
                    let numbers = (0..len / size_of::<RawFd>()).map(number);
                    descriptors.extend(numbers.map(|number| OwnedFd::from_raw_fd(number)));
                }
                (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) if len >= size_of::<libc::ucred>() => {
                    let sent = data.cast::<libc::ucred>().read_unaligned();
                    sender = Some((sent.pid.cast_unsigned(), sent.uid));
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
    (descriptors, sender)
}

impl From<OwnedFd> for ControlSocket {
    fn from(descriptor: OwnedFd) -> Self {
        Self(descriptor)
    }
}

impl From<ControlSocket> for OwnedFd {
    fn from(socket: ControlSocket) -> Self {
        socket.0
    }
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
