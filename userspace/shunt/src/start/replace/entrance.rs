//! The socket at which a process asks to take over. Its name is abstract, like the inspection socket's.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::unistd::{Uid, geteuid};
use socket2::{Domain, SockAddr, Socket, Type};

use super::channel::Channel;
use crate::start::estate::Descriptors;
use crate::start::trust::Peer;

/// For the rest of a message that has begun to arrive. The supervisor has other duties.
const GIVER_PATIENCE: Duration = Duration::from_secs(2);
/// Longer than a giver waits for its workers.
pub(super) const HEIR_PATIENCE: Duration = Duration::from_secs(15);
const BACKLOG: i32 = 128;

fn name(interface: &str) -> String {
    format!("shunt/{interface}/replace")
}

fn address(interface: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{}", name(interface)))
}

/// `None` if nobody listens.
pub(super) fn connect(interface: &str) -> io::Result<Option<Channel>> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(HEIR_PATIENCE))?;
    match socket.connect(&address(interface)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => return Ok(None),
        outcome => outcome?,
    }
    let stream = UnixStream::from(socket);
    Peer::of(&stream)?.check_server(interface, &name(interface))?;
    Channel::new(stream, HEIR_PATIENCE).map(Some)
}

pub(super) fn refuse(channel: &Channel, reason: &str) {
    // One who has gone needs no reason.
    let _ = channel.send(&Err::<(), _>(reason), &Descriptors::default());
}

/// Makes this the process that clients find at the other end of a listener.
pub(crate) fn stand_behind(listener: &Socket) -> io::Result<()> {
    listener.listen(BACKLOG)
}

pub(super) struct Entrance {
    pub(super) listener: Option<Socket>,
    /// The user who started the stack. One that it became may be shared with other services.
    owner: Uid,
}

impl Entrance {
    /// Call before privileges are given up.
    pub(super) fn new(interface: &str, inherited: Option<Socket>) -> Self {
        let mut entrance = Self {
            listener: inherited.filter(|listener| stand_behind(listener).is_ok()),
            owner: geteuid(),
        };
        if let Err(error) = entrance.open(interface) {
            tracing::warn!(
                %error,
                "this server cannot be replaced while another process has the socket @{}: `ss -xlp` shows which",
                name(interface)
            );
        }
        entrance
    }

    /// Any local user can take the name. That must not keep us from serving, nor from having it later.
    pub(super) fn open(&mut self, interface: &str) -> io::Result<()> {
        if self.listener.is_none() {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&address(interface)?)?;
            stand_behind(&socket)?;
            self.listener = Some(socket);
        }
        Ok(())
    }

    /// After a failed heir has stood behind these. Its user, ours, is better than one that we became.
    pub(super) fn stand_behind_again(&self, other: Option<&Socket>) -> io::Result<()> {
        let listeners = self.listener.iter().chain(other);
        (listeners.filter(|_| geteuid() == self.owner)).try_for_each(stand_behind)
    }

    /// The next process that asks, with its number, if it is root's or the owner's.
    pub(super) fn admit(&self) -> Option<(Channel, u32)> {
        let stream = UnixStream::from(self.listener.as_ref()?.accept().ok()?.0);
        let peer = Peer::of(&stream).ok()?;
        let channel = Channel::new(stream, GIVER_PATIENCE).ok()?;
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
