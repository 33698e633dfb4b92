//! Accepting the clients on this host, and passing each to a worker that listens for it.

use std::collections::hash_map::{Entry, HashMap};
use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::resource::{Resource, getrlimit};
use socket2::Socket;

use crate::shared::{Shared, lock};
use crate::worker::WorkerHandle;

/// From one socket in one round, so that they cannot keep the supervisor from its other duties.
const BATCH: usize = 64;
/// Most errors are a lack of descriptors, and the socket stays readable.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);
/// Kept from these clients, for health checks, the tools and a replacement.
const SPARE_DESCRIPTORS: u64 = 256;

/// The sockets are in an epoll set, so that a round costs the same for any number of ports.
pub(super) struct LocalListeners {
    epoll: Epoll,
    /// Kept open while they are in the set.
    sockets: HashMap<RawFd, Arc<Socket>>,
    /// Of the ports, when the set was last brought in line with them.
    version: Option<u64>,
    is_paused: bool,
}

impl LocalListeners {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            sockets: HashMap::new(),
            version: None,
            is_paused: false,
        })
    }

    /// Says when to call again, if not only when one of the descriptors is readable.
    pub(super) fn poll(&mut self, shared: &Shared, workers: &[WorkerHandle]) -> Option<Instant> {
        let ports = lock(&shared.listening_ports);
        let is_stale = self.version.replace(ports.version()) != Some(ports.version());
        let current = is_stale.then(|| ports.local_listeners());
        drop(ports);
        self.is_paused = current.is_some_and(|sockets| self.watch(sockets).is_err());

        let mut events = [EpollEvent::empty(); BATCH];
        let count = self
            .epoll
            .wait(&mut events, EpollTimeout::ZERO)
            .unwrap_or(0);
        let ready = events[..count].iter().map(|event| event.data() as RawFd);
        for socket in ready.filter_map(|descriptor| self.sockets.get(&descriptor)) {
            let accept = || require_spare_descriptors(socket).and_then(|()| socket.accept());
            for accepted in std::iter::repeat_with(accept).take(BATCH) {
                match accepted {
                    Ok((client, _)) => pass_on(client, shared, workers),
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        self.is_paused |= error.kind() != ErrorKind::WouldBlock;
                        break;
                    }
                }
            }
        }
        self.is_paused.then(|| Instant::now() + PAUSE_AFTER_ERROR)
    }

    /// Makes the set hold exactly `sockets`. After an error, the next round tries again.
    fn watch(&mut self, sockets: Vec<Arc<Socket>>) -> io::Result<()> {
        let wanted: HashMap<_, _> = sockets
            .into_iter()
            .map(|socket| (socket.as_raw_fd(), socket))
            .collect();
        for (_, socket) in self.sockets.extract_if(|old, _| !wanted.contains_key(old)) {
            // This fails only for a socket that is not in the set.
            let _ = self.epoll.delete(&*socket);
        }
        for (descriptor, socket) in wanted {
            if let Entry::Vacant(entry) = self.sockets.entry(descriptor) {
                let event = EpollEvent::new(EpollFlags::EPOLLIN, descriptor as u64);
                self.epoll
                    .add(&*socket, event)
                    .inspect_err(|_| self.version = None)?;
                entry.insert(socket);
            }
        }
        Ok(())
    }

    /// Leaves all further clients to another process.
    pub(super) fn close(&mut self) -> Option<Instant> {
        self.version = None;
        self.is_paused = self.watch(Vec::new()).is_err();
        None
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        (!self.is_paused)
            .then(|| self.epoll.0.as_raw_fd())
            .into_iter()
    }
}

/// A new descriptor gets the lowest free number, so a copy's shows how many may be left.
fn require_spare_descriptors(any: &Socket) -> io::Result<()> {
    let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let next = u64::from(any.try_clone()?.as_raw_fd().cast_unsigned());
    match next + SPARE_DESCRIPTORS.min(limit / 4) < limit {
        true => Ok(()),
        false => Err(ErrorKind::QuotaExceeded.into()),
    }
}

fn pass_on(client: Socket, shared: &Shared, workers: &[WorkerHandle]) {
    // Until the application has it, dropping it resets it.
    let prepared = (client.set_linger(Some(Duration::ZERO))).and(client.set_nonblocking(true));
    let client = TcpStream::from(client);
    let (Ok(()), Ok(local), Ok(peer)) = (prepared, client.local_addr(), client.peer_addr()) else {
        return;
    };
    let (all, ip) = (shared.listeners.snapshot(), local.ip().to_canonical());
    let mut listeners: Vec<_> = (all.iter())
        .filter(|(address, _)| address.covers(ip, local.port()))
        .collect();
    // As in the engine, a listener on one address goes before one on all.
    if listeners.iter().any(|(address, _)| address.ip() == ip) {
        listeners.retain(|(address, _)| address.ip() == ip);
    }
    // The kernel's source ports are all even.
    if let Some(choice) = usize::from(peer.port() / 2).checked_rem(listeners.len()) {
        let (address, worker) = *listeners[choice];
        workers[usize::from(worker)]
            .submit(move |datapath, api| api.serve_local(datapath, address, client));
    }
}
