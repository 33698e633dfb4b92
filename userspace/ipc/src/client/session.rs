//! A process's connection to one daemon.

use std::io::{self, ErrorKind};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use super::endpoint::{ChannelFiles, Identity};
use crate::control::{ControlSocket, Received, Reply, Request, VERSION};
use crate::descriptors::keep;
use crate::trust::printable;

pub(super) struct Session {
    pub(super) socket: ControlSocket,
    pub(super) daemon: u64,
    pub(super) number: u32,
    pub(super) workers: u16,
    pub(super) forks: Arc<AtomicU32>,
    /// How many workers it has a channel to.
    pub(super) channels: u16,
    /// The connection to the daemon that has replaced this one, until the client takes it.
    pub(super) successor: Option<OwnedFd>,
    pub(super) has_moved: bool,
    pub(super) is_replaced: bool,
    pub(super) has_ended: bool,
}

pub(super) fn daemon_ended() -> io::Error {
    let message = "Shunt's daemon has ended: start it again, and this process attaches by itself";
    io::Error::new(ErrorKind::NotConnected, message)
}

fn refusal_as_error(reply: Received<Reply>) -> io::Result<Received<Reply>> {
    match reply.message {
        Reply::Refused { error, reason } => {
            let kind = io::Error::from_raw_os_error(error).kind();
            Err(io::Error::new(kind, printable(&reason)))
        }
        _ => Ok(reply),
    }
}

impl Received<Reply> {
    /// Fails if the process had too many open files to take them all.
    pub(super) fn take<const N: usize>(self) -> io::Result<[OwnedFd; N]> {
        (self.descriptors.try_into()).map_err(|_| io::Error::from_raw_os_error(libc::EMFILE))
    }
}

impl Session {
    /// Waits for the daemon's welcome.
    pub(super) fn greet(socket: OwnedFd) -> io::Result<Self> {
        let socket = ControlSocket::from(socket);
        let welcome = refusal_as_error(socket.receive_waiting()?)?.message;
        let mut session = Self::new(socket.into(), &welcome)?;
        match session.request(&Request::Hello { version: VERSION }, &[]) {
            // The daemon may have been replaced and have ended while this process was stopped.
            Err(error) if session.successor.is_none() => Err(error),
            _ => Ok(session),
        }
    }

    pub(super) fn new(socket: OwnedFd, welcome: &Reply) -> io::Result<Self> {
        let Reply::Welcome {
            daemon,
            session,
            workers,
        } = *welcome
        else {
            return Err(ErrorKind::InvalidData.into());
        };
        Ok(Self {
            socket: keep(socket).into(),
            daemon,
            number: session,
            workers,
            forks: Arc::default(),
            channels: 0,
            successor: None,
            has_moved: false,
            is_replaced: false,
            has_ended: false,
        })
    }

    /// A refusal is an error. After any other error, the session has ended.
    pub(super) fn request(
        &mut self,
        request: &Request,
        descriptors: &[BorrowedFd<'_>],
    ) -> io::Result<Received<Reply>> {
        let mut outcome = match self.socket.send_waiting(request, descriptors) {
            // Its last notices can still be read.
            Err(error) if is_closed(&error) => Ok(()),
            outcome => outcome,
        };
        while outcome.is_ok() {
            match self.socket.receive_waiting().map(|it| self.note(it)) {
                Ok(Some(reply)) => return refusal_as_error(reply),
                other => outcome = other.map(drop),
            }
        }
        self.has_ended = true;
        let error = outcome.err().filter(|error| !is_closed(error));
        Err(error.unwrap_or_else(daemon_ended))
    }

    pub(super) fn read_notices(&mut self) {
        while !self.has_ended {
            match self.socket.receive() {
                Ok(notice) => drop(self.note(notice)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => self.has_ended = true,
            }
        }
    }

    /// Returns the message unless it is a notice.
    fn note(&mut self, mut received: Received<Reply>) -> Option<Received<Reply>> {
        match received.message {
            Reply::Moved => (self.successor, self.has_moved) = (received.descriptors.pop(), true),
            Reply::Replaced => self.is_replaced = true,
            _ => return Some(received),
        }
        None
    }

    /// Opens the channel to the first worker that has none.
    pub(super) fn open_channel(&mut self, zone: u32) -> io::Result<(ChannelFiles, Identity)> {
        let worker = self.channels;
        let reply = self.request(&Request::OpenChannel { worker }, &[])?;
        let Reply::Channel(geometry) = reply.message else {
            return Err(ErrorKind::InvalidData.into());
        };
        // The daemon would offer connections on a channel that we cannot read.
        let files = reply.take().inspect_err(|_| self.has_ended = true);
        let [memory, worker_doorbell, process_doorbell] = files?;
        self.channels += 1;
        let files = ChannelFiles {
            geometry,
            memory,
            worker_doorbell,
            process_doorbell,
        };
        let identity = Identity {
            daemon: self.daemon,
            session: self.number,
            worker,
            zone,
            forks: Arc::clone(&self.forks),
        };
        Ok((files, identity))
    }
}

fn is_closed(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
