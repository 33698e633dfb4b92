//! The client's calls that listen, connect, and ask the daemon about a stream.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::attachment::{Client, Control};
use super::connecting::Connecting;
use super::listener::Listener;
use super::observer::{Observer, lock};
use super::session::daemon_ended;
use super::stream::Stream;
use crate::channel::{Command, Interest, StreamOptions};
use crate::control::{Received, Reply, Request};
use crate::descriptors::keep;
use crate::inspect::ConnectionInfo;

impl<O: Observer> Client<O> {
    /// Asks the current daemon, even if that changes meanwhile.
    pub(super) fn ask(
        &self,
        control: &mut Control,
        request: &Request,
        descriptors: &[BorrowedFd<'_>],
    ) -> io::Result<Received<Reply>> {
        self.poll_control(control);
        loop {
            let session = control.current().ok_or_else(daemon_ended)?;
            let reply = session.request(request, descriptors);
            let has_moved = session.has_moved;
            self.settle(control);
            if !has_moved
                || reply
                    .as_ref()
                    .is_ok_and(|it| !matches!(it.message, Reply::Retry))
            {
                return reply;
            }
        }
    }

    fn activate(&self) {
        if !self.is_active.load(Relaxed) {
            let mut control = lock(&self.control);
            self.is_active.store(true, Relaxed);
            self.poll_control(&mut control);
        }
    }

    /// Has the daemon serve the port of a listening kernel socket, until [`unlisten`](Self::unlisten).
    /// If the daemon has ended, the next one does.
    ///
    /// # Errors
    /// `Unsupported`: no client of the daemon's interface can reach the socket.
    pub fn listen(&self, socket: BorrowedFd<'_>, backlog: u32) -> io::Result<Arc<Listener<O>>> {
        self.activate();
        let copy = keep(socket.try_clone_to_owned()?);
        let (mut control, listener) = (lock(&self.control), self.next_number.fetch_add(1, Relaxed));
        // Offers can come before the reply.
        let state = Arc::new(Listener::new(listener, backlog, copy));
        lock(&self.listeners).insert(listener, Arc::clone(&state));
        match self.ask(
            &mut control,
            &Request::Listen { listener, backlog },
            &[socket],
        ) {
            Err(error) if error.kind() != ErrorKind::NotConnected => {
                lock(&self.listeners).remove(&listener);
                Err(error)
            }
            _ => Ok(state),
        }
    }

    /// Takes a listener from another process of this user, which is then told to stop.
    ///
    /// # Errors
    /// `NotFound`: no such process listens at exactly this address.
    pub fn take_listener(&self, address: SocketAddr, backlog: u32) -> io::Result<Arc<Listener<O>>> {
        self.activate();
        let (mut control, listener) = (lock(&self.control), self.next_number.fetch_add(1, Relaxed));
        let request = Request::TakeListener { listener, address };
        let [socket] = self.ask(&mut control, &request, &[])?.take()?;
        let state = Arc::new(Listener::new(listener, backlog, keep(socket)));
        lock(&self.listeners).insert(listener, Arc::clone(&state));
        Ok(state)
    }

    /// When this returns, the daemon has closed this process's copy of the kernel socket.
    pub fn unlisten(&self, listener: &Listener<O>) {
        let (mut control, listener) = (lock(&self.control), listener.id);
        if lock(&self.listeners).remove(&listener).is_none() {
            return;
        }
        let mut told = Vec::new();
        while let Some(session) =
            (control.sessions.iter_mut()).find(|it| !told.contains(&it.daemon))
        {
            told.push(session.daemon);
            // A daemon that has ended has no listeners.
            let _ = session.request(&Request::Unlisten { listener }, &[]);
            self.settle(&mut control);
        }
    }

    pub fn unlisten_all(&self) {
        let listeners = Vec::from_iter(lock(&self.listeners).values().cloned());
        listeners.iter().for_each(|it| self.unlisten(it));
    }

    /// Says how many of a listener's connections this process wants. [`Interest::One`] ends with
    /// the next offer.
    pub fn want(&self, listener: &Listener<O>, interest: Interest) {
        if interest != Interest::None {
            self.activate();
        }
        let mut queue = lock(&listener.queue);
        if std::mem::replace(&mut queue.interest, interest) == interest {
            return;
        }
        drop(queue);
        for endpoint in self.endpoints().iter() {
            // Read again under the lock, so that the last word is the newest.
            let queue = lock(&listener.queue);
            let (listener, interest) = (listener.id, queue.interest);
            endpoint.send(Command::Want { listener, interest });
        }
    }

    /// Begins to connect, on each of the current daemon's workers in turn.
    ///
    /// # Errors
    /// `NotConnected`: the daemon has ended.
    pub fn connect(
        &self,
        peer: SocketAddr,
        options: StreamOptions,
    ) -> io::Result<Arc<Connecting<O>>> {
        self.activate();
        let daemon = lock(&self.control).current().map(|it| it.daemon);
        let (token, endpoints) = (self.next_number.fetch_add(1, Relaxed), self.endpoints());
        let current = (endpoints.iter()).filter(|it| Some(it.identity.daemon) == daemon);
        let turn = token as usize % current.clone().count().max(1);
        let endpoint = current.clone().nth(turn).ok_or_else(daemon_ended)?;
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let attempt = Arc::new(Connecting::new(Arc::clone(endpoint), peer));
        let mut connecting = lock(&self.connecting);
        if endpoint.has_ended() {
            return Err(daemon_ended());
        }
        connecting.insert(token, Arc::clone(&attempt));
        drop(connecting);
        endpoint.send(Command::Connect {
            token,
            peer,
            options,
        });
        Ok(attempt)
    }

    fn ask_about(&self, stream: &Stream<O>, request: &Request) -> io::Result<Received<Reply>> {
        let (mut control, daemon) = (lock(&self.control), stream.endpoint.identity.daemon);
        let session = control.sessions.iter_mut().find(|it| it.daemon == daemon);
        let reply = session.ok_or_else(daemon_ended)?.request(request, &[]);
        self.settle(&mut control);
        reply
    }

    /// What the engine knows of a connection. The bytes in the channel count as unread.
    pub fn status(&self, stream: &Stream<O>) -> io::Result<ConnectionInfo> {
        match self
            .ask_about(stream, &Request::Status(stream.id()))?
            .message
        {
            Reply::Status(info) => Ok(*info),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    /// Has the daemon carry the stream's bytes to a kernel socket, beginning with the unread ones.
    /// Every process that holds the stream gets the same socket, and then drops the stream.
    ///
    /// The socket is blocking at first, and close-on-exec. It is an IPv4 one over `lo`: see
    /// [`relayed_addresses`](crate::control::relayed_addresses).
    pub fn relay(&self, stream: &Stream<O>) -> io::Result<OwnedFd> {
        while !stream.is_inherited() && !stream.endpoint.flush_overflow() {
            // This waits for the worker to empty the ring.
            self.status(stream)?;
        }
        let [socket] = self
            .ask_about(stream, &Request::Relay(stream.id()))?
            .take()?;
        Ok(socket)
    }

    /// Closes this process's hold on a stream that it inherited.
    pub fn release(&self, stream: &Stream<O>) {
        let (control, daemon) = (lock(&self.control), stream.endpoint.identity.daemon);
        if let Some(session) = control.sessions.iter().find(|it| it.daemon == daemon) {
            // A daemon that has ended has no streams.
            let _ = (session.socket).send_waiting(&Request::Release(stream.id()), &[]);
        }
    }

    /// A connection for the program that this process is about to execute, which may run as a user
    /// who could not attach.
    pub fn spare_connection(&self) -> io::Result<OwnedFd> {
        let request = Request::Fork { inherits: false };
        let [socket] = self.ask(&mut lock(&self.control), &request, &[])?.take()?;
        Ok(socket)
    }
}
