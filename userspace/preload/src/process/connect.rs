//! Outgoing connections.

use std::ffi::c_int;
use std::net::SocketAddr;

use libc::{AF_INET, AF_INET6};
use shunt_ipc::channel::Progress;
use shunt_ipc::client::Change;

use super::Process;
use super::call::Call;
use super::descriptors::is_nonblocking;
use super::readiness::WRITER;
use super::sleep::Timeout;
use super::socket::{Connection, Kind};
use crate::options::{V6_ONLY, new_tcp_socket, number_of_kernel};
use crate::outcome::{Outcome, Stop, fail};
use crate::table::Id;

impl Process {
    fn may_use_daemon(&self, id: Id, peer: SocketAddr) -> bool {
        let (socket, ip) = (&self.sockets[id], peer.ip().to_canonical());
        let Kind::Unconnected(state) = &socket.kind else {
            return false;
        };
        let suits_socket = match peer {
            SocketAddr::V4(_) => socket.family == AF_INET,
            SocketAddr::V6(_) if socket.family != AF_INET6 => false,
            SocketAddr::V6(_) if ip.is_ipv4() => {
                number_of_kernel(socket.descriptors[0], V6_ONLY) == Some(0)
            }
            SocketAddr::V6(peer) => {
                let interface = self.attachment.interface.as_ref();
                !peer.ip().is_unicast_link_local()
                    || interface.is_some_and(|it| it.index == peer.scope_id())
            }
        };
        let is_remote = !(ip.is_loopback() || ip.is_unspecified() || ip.is_multicast());
        let is_plain =
            !state.connects_in_kernel && !state.needs_kernel && state.forks == self.forks;
        suits_socket && is_remote && is_plain && peer.port() != 0
    }

    /// Ends the connection, and leaves a new kernel socket in its place.
    pub(super) fn disconnect(&mut self, id: Id) -> Outcome<()> {
        let socket = new_tcp_socket(self.sockets[id].family)?;
        self.sockets[id].connection()?.stream.abort();
        self.replace_placeholder(id, &socket)?;
        self.forget(id, Stop::Kernel);
        Ok(())
    }
}

impl Call {
    /// `family` is that of the program's address, which is `peer` if it is a valid one.
    pub fn connect(
        &mut self,
        id: Id,
        family: Option<c_int>,
        peer: Option<SocketAddr>,
    ) -> Outcome<()> {
        let mut unfinished = libc::EALREADY;
        if !self.sockets[id].is_stream() {
            self.open(id, peer)?;
            unfinished = libc::EINPROGRESS;
        } else if family == Some(libc::AF_UNSPEC) {
            return self.disconnect(id);
        } else if !self.usable(id)?.is_connecting {
            return fail(libc::EISCONN);
        }
        let mut timeout = Timeout::new(self.sockets[id].options.timeout(true));
        loop {
            let connection = self.usable(id)?;
            let progress = connection.stream.progress();
            // Linux never finishes a handshake with another host within the call.
            if connection.is_nonblocking && unfinished == libc::EINPROGRESS {
                return fail(unfinished);
            } else if progress.has(Progress::ENDED) {
                let error = connection.stream.take_error();
                self.disconnect(id)?;
                return Err(error.map_or(Stop::Failed(libc::ECONNABORTED), Stop::from));
            } else if progress.has(Progress::CONNECTED) {
                connection.is_connecting = false;
                return Ok(());
            } else if connection.is_nonblocking {
                self.refresh();
                return fail(unfinished);
            }
            match self.block((id, WRITER), -1, &mut timeout) {
                Err(Stop::Failed(libc::EAGAIN)) => return fail(unfinished),
                outcome => outcome?,
            }
        }
    }

    /// Makes the socket a stream whose SYN is on its way, or leaves it to the kernel.
    fn open(&mut self, id: Id, peer: Option<SocketAddr>) -> Outcome<()> {
        let attempt = peer
            .filter(|peer| self.may_use_daemon(id, *peer))
            .and_then(|peer| {
                let options =
                    (self.sockets[id].options).for_stream(peer.ip().to_canonical().is_ipv6());
                self.attach()?.connect(peer, options).ok()
            });
        let stream = match attempt {
            Some(attempt) => {
                self.rearm();
                attempt.observer().report_as(id);
                loop {
                    match attempt.take() {
                        Some(stream) => break stream.ok(),
                        None => self.await_worker(id)?,
                    }
                }
            }
            None => None,
        };
        if !matches!(self.sockets[id].kind, Kind::Unconnected(_)) {
            return Err(Stop::Kernel);
        }
        let Some(stream) = stream else {
            self.forget(id, Stop::Kernel);
            return Err(Stop::Kernel);
        };
        // The kernel reports a hang-up for a socket that is not connected.
        self.tell_kernel_sets(id, libc::EPOLL_CTL_DEL);
        let socket = &mut self.sockets[id];
        stream.observer().report_as(id);
        stream.set_zero_linger(socket.options.has_zero_linger());
        socket.kind = Kind::Connected(Connection {
            stream,
            is_nonblocking: is_nonblocking(socket.descriptors[0]),
            is_read_shut: false,
            is_connecting: true,
        });
        self.notify(id, Change::BOTH);
        Ok(())
    }
}
