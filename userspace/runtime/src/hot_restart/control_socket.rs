//! The socket at which a process asks to take over. Its name is abstract, like the inspection socket's.

use std::io;
use std::os::unix::net::UnixStream;

use nix::unistd::{Uid, geteuid};
use shunt_ipc::{Interface, Peer, Service, abstract_address};
use socket2::{Domain, Socket, Type};

use super::control_channel::ControlChannel;
use super::protocol::Attachments;
use crate::shared::untrusted::Untrusted;

const BACKLOG: i32 = 128;

pub(super) fn refuse(channel: &mut ControlChannel, reason: &str) {
    // One who has gone needs no reason.
    let _ = channel.send(&Err::<(), _>(reason), Attachments::default());
}

/// Makes this the process that clients find at the other end of a listener.
pub(crate) fn claim_listener(listener: &Socket) -> io::Result<()> {
    listener.listen(BACKLOG)
}

pub(super) struct ControlSocket {
    /// By the interface's index, and by its name so that release 0.1.0 can take over again.
    names: [String; 2],
    pub(super) listeners: [Option<Socket>; 2],
    /// The user who started the stack. One that it became may be shared with other services.
    owner: Uid,
}

impl ControlSocket {
    /// Call before privileges are given up.
    pub(super) fn new(interface: &Interface, mut inherited: Vec<Socket>) -> Self {
        let names = interface.socket_names(Service::HotRestart);
        let listeners = names.each_ref().map(|name| {
            let has_name = |listener: &mut Socket| {
                let address = listener.local_addr();
                address.is_ok_and(|it| it.as_abstract_namespace() == Some(name.as_bytes()))
            };
            let listener = inherited.extract_if(.., has_name).next();
            listener.filter(|listener| claim_listener(listener).is_ok())
        });
        let mut socket = Self {
            names,
            listeners,
            owner: geteuid(),
        };
        socket.open();
        if socket.listeners[0].is_none() {
            tracing::warn!(
                "this server cannot be replaced while another process has the socket @{}: `ss -xlp` shows which",
                socket.names[0]
            );
        }
        socket
    }

    /// Any local user can take a name. That must not keep us from serving, nor from having it later.
    pub(super) fn open(&mut self) {
        let listen = |name: &str| {
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&abstract_address(name)?)?;
            claim_listener(&socket).map(|()| socket)
        };
        for (listener, name) in self.listeners.iter_mut().zip(&self.names) {
            *listener = listener.take().or_else(|| listen(name).ok());
        }
    }

    /// After a failed new process has claimed these. Its user, ours, is better than one that we became.
    pub(super) fn reclaim_listeners(&self, other: Option<&Socket>) -> io::Result<()> {
        let listeners = self.listeners.iter().flatten().chain(other);
        (listeners.filter(|_| geteuid() == self.owner)).try_for_each(claim_listener)
    }

    /// The next process that asks, with its number, if it is root's or the owner's.
    pub(super) fn admit(&self) -> Option<(ControlChannel, u32)> {
        let mut listeners = self.listeners.iter().flatten();
        let stream = UnixStream::from(listeners.find_map(|listener| listener.accept().ok())?.0);
        let peer = Peer::of(&stream).ok()?;
        let mut channel = ControlChannel::new(stream);
        if !peer.is_root_or(self.owner) {
            refuse(
                &mut channel,
                "only root or the server's own user may replace it",
            );
            drop(Untrusted::new(channel));
            return None;
        }
        Some((channel, peer.process.unwrap_or(0).cast_unsigned()))
    }
}
