//! Passing the sessions to the daemon that replaces this one.
//!
//! Before it starts its stack, the new daemon gets a new connection for each session, with the
//! session's listeners. So it serves every port from its first moment, even that of a stopped
//! process, and a process that has changed its user needs no permission to stay attached. The old
//! daemon answers no request until the hot restart has been committed or called off. After the
//! commit, it gives each process the other end of its new connection.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use nix::unistd::Uid;
use shunt_ipc::control::{ControlSocket, Received, Reply, Request};
use shunt_ipc::{Interface, printable};
use socket2::Socket;

use super::proof::{listening_address, namespace_of};
use super::sessions::{Registration, Session, Sessions};
use crate::shared::untrusted::Untrusted;

/// Shorter than a process waits for a reply.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(20);
const CHECK_INTERVAL: Duration = Duration::from_millis(2);

/// What the new daemon has been given.
pub(super) struct Inheritance {
    /// Its end calls the replacement off, unless that has been committed.
    pub(super) connection: ControlSocket,
    pub(super) sessions: Vec<Session>,
    pub(super) listener: Socket,
}

/// Whether the other end of a connection that has no more to say is still there.
pub(super) fn is_open(connection: &ControlSocket) -> bool {
    let next = connection.receive::<Reply>();
    next.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

impl Inheritance {
    /// `None` if no daemon runs.
    pub(super) fn request(interface: &Interface) -> io::Result<Option<Self>> {
        let connection = match ControlSocket::connect(interface) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            connection => connection?,
        };
        let mut sessions = Vec::<Session>::new();
        loop {
            let mut received: Received<Reply> = match connection.receive_waiting() {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
                received => received?,
            };
            let too_many = || io::Error::from_raw_os_error(libc::EMFILE);
            let descriptor = received.descriptors.pop().ok_or_else(too_many);
            match received.message {
                Reply::Welcome { .. } => connection.send_waiting(&Request::TakeOver, &[])?,
                Reply::Session { user, process } => {
                    sessions.push(Session::new(
                        descriptor?.into(),
                        Uid::from_raw(user),
                        process,
                    ));
                }
                Reply::Listener { listener, backlog } => {
                    let (socket, namespace) = (
                        Untrusted::new(Socket::from(descriptor?)),
                        namespace_of(&connection),
                    );
                    if let Ok(address) = listening_address(&socket, namespace, interface.index)
                        && let Some(session) = sessions.last_mut()
                    {
                        let socket = Arc::new(socket);
                        let registration = Registration {
                            address,
                            backlog,
                            socket,
                        };
                        session.listeners.insert(listener, registration);
                    }
                }
                Reply::Done => {
                    return Ok(Some(Self {
                        listener: descriptor?.into(),
                        connection,
                        sessions,
                    }));
                }
                Reply::Refused { reason, .. } => {
                    let message =
                        format!("the running daemon keeps serving: {}", printable(&reason));
                    return Err(io::Error::new(ErrorKind::PermissionDenied, message));
                }
                _ => return Err(ErrorKind::InvalidData.into()),
            }
        }
    }
}

impl Sessions {
    /// The old daemon's side. Returns once the replacement has been committed or called off.
    pub(super) fn hand_over(
        &mut self,
        successor: &ControlSocket,
        listener: &Socket,
    ) -> io::Result<()> {
        let mut connections = Vec::new();
        for (number, session) in &self.all {
            let (for_daemon, for_process) = ControlSocket::pair()?;
            let (user, process) = (session.user.as_raw(), session.process);
            successor.send_waiting(&Reply::Session { user, process }, &[for_daemon.as_fd()])?;
            for (
                listener,
                Registration {
                    backlog, socket, ..
                },
            ) in &session.listeners
            {
                let (listener, backlog) = (*listener, *backlog);
                successor
                    .send_waiting(&Reply::Listener { listener, backlog }, &[socket.as_fd()])?;
            }
            connections.push((*number, OwnedFd::from(for_process)));
        }
        successor.send_waiting(&Reply::Done, &[listener.as_fd()])?;
        let deadline = Instant::now() + COMMIT_TIMEOUT;
        while self.stack.is_current() {
            if !is_open(successor) || Instant::now() > deadline {
                return Err(io::Error::other("the new daemon has not taken over"));
            }
            thread::sleep(CHECK_INTERVAL);
        }
        if self.stack.lifecycle().new_process().is_some() {
            self.has_moved = true;
            for (number, connection) in connections {
                // A process that misses this attaches again when this daemon ends.
                let _ = self.all[&number]
                    .socket
                    .send(&Reply::Moved, &[connection.as_fd()]);
            }
        }
        Ok(())
    }
}
