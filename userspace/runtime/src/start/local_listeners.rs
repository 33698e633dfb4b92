//! Accepting the clients on this host, and passing each to a worker that listens for it.

use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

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

#[derive(Default)]
pub(super) struct LocalListeners {
    /// Kept open while the supervisor waits on them.
    sockets: Vec<Arc<Socket>>,
}

impl LocalListeners {
    /// Says when to call again, if not only when one of the descriptors is readable.
    pub(super) fn poll(&mut self, shared: &Shared, workers: &[WorkerHandle]) -> Option<Instant> {
        self.sockets = lock(&shared.listening_ports).local_listeners();
        let mut has_failed = false;
        for socket in &self.sockets {
            let accept = || require_spare_descriptors(socket).and_then(|()| socket.accept());
            for accepted in std::iter::repeat_with(accept).take(BATCH) {
                match accepted {
                    Ok((client, _)) => pass_on(client, shared, workers),
                    Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        has_failed |= error.kind() != ErrorKind::WouldBlock;
                        break;
                    }
                }
            }
        }
        has_failed.then(|| {
            self.sockets.clear();
            Instant::now() + PAUSE_AFTER_ERROR
        })
    }

    /// Leaves all further clients to another process.
    pub(super) fn close(&mut self) -> Option<Instant> {
        self.sockets.clear();
        None
    }

    pub(super) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        self.sockets.iter().map(|socket| socket.as_raw_fd())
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
