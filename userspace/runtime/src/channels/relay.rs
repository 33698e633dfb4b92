//! The fall-back for a stream that a process cannot use through its channel: the worker carries its
//! bytes to and from a kernel socket, whose other end the process gets.

use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use shunt_ipc::abstract_address;
use shunt_ipc::channel::Progress;
use shunt_ipc::control::{ControlSocket, RELAY_ADDRESS, relay_socket_name};
use shunt_tcp::{CloseReason, Conn};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::stream::StreamView;
use crate::shared::untrusted::{Untrusted, allow_descriptors};

/// Of each of the kernel's buffers at the worker's end.
const BUFFER: usize = 128 << 10;
/// A close and a shutdown look alike from here, until a probe finds the other end gone.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// The engine calls again once it has room, so one relay cannot take a whole turn.
const MOST_READS: usize = 8;
const QUERY_BACKLOG: i32 = 8;

/// A TCP connection over `lo`, and the socket that tells its real addresses.
pub(crate) struct RelaySockets {
    ours: Socket,
    theirs: Socket,
    queries: Untrusted<Socket>,
}

impl RelaySockets {
    /// This may wait, so it is not for a worker to call.
    pub(crate) fn new() -> io::Result<Self> {
        let listener = Socket::from(TcpListener::bind((RELAY_ADDRESS, 0))?);
        listener.set_read_timeout(Some(Duration::from_secs(1)))?;
        let theirs = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        theirs.bind(&SocketAddr::from((RELAY_ADDRESS, 0)).into())?;
        theirs.connect_timeout(&listener.local_addr()?, Duration::from_secs(1))?;
        let (ours, peer) = listener.accept()?;
        // Any local process can connect to the listener.
        if peer != theirs.local_addr()? {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        ours.set_nonblocking(true)?;
        ours.set_tcp_nodelay(true)?;
        ours.set_send_buffer_size(BUFFER)?;
        ours.set_recv_buffer_size(BUFFER)?;
        // If the daemon dies, a stream that was cut short must not look complete.
        ours.set_linger(Some(Duration::ZERO))?;
        let queries = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
        let inode = nix::sys::stat::fstat(&theirs)?.st_ino;
        queries.bind(&abstract_address(&relay_socket_name(inode))?)?;
        allow_descriptors(&queries, false);
        queries.listen(QUERY_BACKLOG)?;
        let queries = Untrusted::new(queries);
        Ok(Self {
            ours,
            theirs,
            queries,
        })
    }

    /// Has `token` reported at each change of the connection, and `query_token` for each query.
    pub(super) fn watch(&self, epoll: &Epoll, token: u64, query_token: u64) -> io::Result<()> {
        let changes = EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT | EpollFlags::EPOLLET;
        epoll.add(&self.ours, EpollEvent::new(changes, token))?;
        let query = EpollEvent::new(EpollFlags::EPOLLIN, query_token);
        Ok(epoll.add(&self.queries, query)?)
    }
}

pub(super) struct Relay {
    /// `None` once the relay has ended.
    ours: Option<Socket>,
    /// For the processes that still hold the stream.
    pub(super) theirs: Option<Untrusted<Socket>>,
    queries: Untrusted<Socket>,
    addresses: Option<(SocketAddr, SocketAddr)>,
    /// What the process had not read of its block.
    unread: Vec<u8>,
    /// A FIN has come from the process, or has gone to it.
    has_read_all: bool,
    has_written_all: bool,
}

/// What is to become of the connection.
pub(super) enum RelayEnd {
    Release,
    Abort,
}

impl Relay {
    pub(super) fn start(
        sockets: RelaySockets,
        view: &mut StreamView<'_>,
        addresses: Option<(SocketAddr, SocketAddr)>,
    ) -> Self {
        if view.state.progress.has(Progress::SHUT_DOWN) {
            // A failure shows in the first read.
            let _ = sockets.theirs.shutdown(Shutdown::Write);
        }
        Self {
            ours: Some(sockets.ours),
            theirs: Some(Untrusted::new(sockets.theirs)),
            queries: sockets.queries,
            addresses,
            unread: view.take_back_unread(),
            has_read_all: false,
            has_written_all: false,
        }
    }

    pub(super) fn socket_for_process(&self) -> io::Result<OwnedFd> {
        let theirs = self.theirs.as_ref().ok_or(ErrorKind::NotFound)?;
        theirs.as_fd().try_clone_to_owned()
    }

    /// Its socket is closed later, and must not be reported for the slot's next stream.
    pub(super) fn unwatch(&self, epoll: &Epoll) {
        let _ = epoll.delete(&self.queries);
    }

    pub(super) fn answer_query(&self) {
        if let Ok((asker, _)) = self.queries.accept() {
            // Whoever has gone needs no answer.
            let _ = Untrusted::new(ControlSocket::from(OwnedFd::from(asker)))
                .send(&self.addresses, &[]);
        }
    }

    /// Resets the process's socket, unless the relay has ended in order.
    pub(super) fn stop(&mut self) {
        (self.ours, self.unread) = (None, Vec::new());
    }

    /// Moves bytes both ways, and says if the relay has ended.
    pub(super) fn run(
        &mut self,
        view: &mut StreamView<'_>,
        conn: &mut Conn<'_>,
        scratch: &mut [u8],
    ) -> Option<RelayEnd> {
        let moved =
            (self.move_from_process(view, conn, scratch)).and_then(|()| self.move_to_process(conn));
        conn.set_external_bytes(self.unread.capacity() + view.state.overflow.capacity());
        let is_delivered = self.unread.is_empty() && conn.unread().is_empty();
        let has_failed = (conn.close_reason()).is_some_and(|it| it != CloseReason::Finished);
        if moved.is_err() || has_failed && is_delivered {
            // After the process's FIN, an error means that it has closed its socket.
            let is_complete = self.has_read_all && self.unread.is_empty();
            return Some(match is_complete {
                true => RelayEnd::Release,
                false => RelayEnd::Abort,
            });
        }
        let is_done = self.has_read_all && self.has_written_all;
        let ours = self.ours.as_ref().filter(|_| is_done)?;
        // The kernel delivers the rest.
        let _ = ours.set_linger(None);
        Some(RelayEnd::Release)
    }

    fn move_from_process(
        &mut self,
        view: &mut StreamView<'_>,
        conn: &mut Conn<'_>,
        scratch: &mut [u8],
    ) -> io::Result<()> {
        let mut ours = self.ours.as_ref().ok_or(ErrorKind::NotConnected)?;
        if self.has_read_all {
            return ours.take_error()?.map_or(Ok(()), Err);
        }
        for _ in 0..MOST_READS {
            if !view.flush(conn) {
                return Ok(());
            }
            match ours.read(scratch) {
                Ok(0) => {
                    self.has_read_all = true;
                    conn.shutdown();
                    let probes = TcpKeepalive::new().with_time(PROBE_INTERVAL);
                    return ours.set_tcp_keepalive(&probes.with_interval(PROBE_INTERVAL));
                }
                Ok(len) => view.send(conn, &scratch[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            }
        }
        conn.want_writable();
        Ok(())
    }

    fn move_to_process(&mut self, conn: &mut Conn<'_>) -> io::Result<()> {
        let ours = self.ours.as_ref().ok_or(ErrorKind::NotConnected)?;
        let write = |bytes: &[u8]| match ours.send_with_flags(bytes, libc::MSG_NOSIGNAL) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            outcome => outcome,
        };
        if !self.unread.is_empty() {
            self.unread.drain(..write(&self.unread)?);
            if !self.unread.is_empty() {
                return Ok(());
            }
            self.unread = Vec::new();
        }
        if !conn.unread().is_empty() {
            conn.consume(write(conn.unread())?);
        }
        if conn.unread().is_empty() && conn.peer_closed() && !self.has_written_all {
            self.has_written_all = true;
            ours.shutdown(Shutdown::Write)?;
        }
        Ok(())
    }
}
