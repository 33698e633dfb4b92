//! The socket at which a process asks to take over. Its name is abstract, like the inspection socket's.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::unistd::{Uid, geteuid};
use shunt_ipc::Peer;
use socket2::{Domain, SockAddr, Socket, Type};

use super::control_channel::ControlChannel;
use super::protocol::Descriptors;

/// For the rest of a message that has begun to arrive. The supervisor has other duties.
const OLD_PROCESS_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than a old process waits for its workers.
pub(super) const NEW_PROCESS_TIMEOUT: Duration = Duration::from_secs(15);
const BACKLOG: i32 = 128;

fn name(interface: &str) -> String {
    format!("shunt/{interface}/replace")
}

fn address(interface: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{}", name(interface)))
}

/// `None` if nobody listens.
pub(super) fn connect(interface: &str) -> io::Result<Option<ControlChannel>> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(NEW_PROCESS_TIMEOUT))?;
    match socket.connect(&address(interface)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => return Ok(None),
        outcome => outcome?,
    }
    let stream = UnixStream::from(socket);
    Peer::of(&stream)?.check_server(interface, &name(interface))?;
    ControlChannel::new(stream, NEW_PROCESS_TIMEOUT).map(Some)
}

pub(super) fn refuse(channel: &ControlChannel, reason: &str) {
    // One who has gone needs no reason.
    let _ = channel.send(&Err::<(), _>(reason), &Descriptors::default());
}

/// Makes this the process that clients find at the other end of a listener.
pub(crate) fn claim_listener(listener: &Socket) -> io::Result<()> {
    listener.listen(BACKLOG)
}

pub(super) struct ControlSocket {
    pub(super) listener: Option<Socket>,
    /// The user who started the stack. One that it became may be shared with other services.
    owner: Uid,
}

impl ControlSocket {
    /// Call before privileges are given up.
    pub(super) fn new(interface: &str, inherited: Option<Socket>) -> Self {
        let mut control_socket = Self {
            listener: inherited.filter(|listener| claim_listener(listener).is_ok()),
            owner: geteuid(),
        };
        if let Err(error) = control_socket.open(interface) {
            tracing::warn!(
                %error,
                "this server cannot be replaced while another process has the socket @{}: `ss -xlp` shows which",
                name(interface)
            );
        }
        control_socket
    }

    /// Any local user can take the name. That must not keep us from serving, nor from having it later.
    pub(super) fn open(&mut self, interface: &str) -> io::Result<()> {
        if self.listener.is_none() {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&address(interface)?)?;
            claim_listener(&socket)?;
            self.listener = Some(socket);
        }
        Ok(())
    }

    /// After a failed new process has stood behind these. Its user, ours, is better than one that we became.
    pub(super) fn reclaim_listeners(&self, other: Option<&Socket>) -> io::Result<()> {
        let listeners = self.listener.iter().chain(other);
        (listeners.filter(|_| geteuid() == self.owner)).try_for_each(claim_listener)
    }

    /// The next process that asks, with its number, if it is root's or the owner's.
    pub(super) fn admit(&self) -> Option<(ControlChannel, u32)> {
        let stream = UnixStream::from(self.listener.as_ref()?.accept().ok()?.0);
        let peer = Peer::of(&stream).ok()?;
        let channel = ControlChannel::new(stream, OLD_PROCESS_TIMEOUT).ok()?;
        if !peer.is_root_or(self.owner) {
            refuse(
                &channel,
                "only root or the server's own user may replace it",
            );
            return None;
        }
        Some((channel, peer.process.unwrap_or(0).cast_unsigned()))
    }
}
