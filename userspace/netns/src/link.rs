//! A link with delay, loss, reordering and a bottleneck: a thread that copies frames between the ports of a
//! namespace in the middle. It does the work of netem, which not every kernel has.

mod path;
mod random;

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::packet_socket::MAX_FRAME;
use crate::process::lock;
use crate::sys::wait_readable;
use crate::{Host, Namespace, PacketSocket};
use path::Path;
pub use path::{Impairment, LinkCounts};
use random::Random;

/// How soon an idle forwarder notices that it should stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(20);
/// Frames taken from one port before the others, and departures, get a turn.
const BATCH: usize = 32;

/// The forwarder between the server's side and the client. It stops when dropped.
#[derive(Debug)]
pub struct Link {
    shared: Arc<Shared>,
    forwarder: Option<JoinHandle<()>>,
    middle: Namespace,
}

#[derive(Debug)]
struct Shared {
    to_server: Mutex<Path>,
    to_client: Mutex<Path>,
    stop: AtomicBool,
}

impl Link {
    pub(crate) fn start(
        middle: Namespace,
        client: &Host,
        servers: &[&Host],
        impairment: Impairment,
    ) -> io::Result<Self> {
        let open = |host: &&Host| PacketSocket::open(&middle, host.interface());
        let ports = Ports {
            client: open(&client)?,
            servers: servers.iter().map(open).collect::<io::Result<_>>()?,
            server_macs: servers.iter().map(|host| host.mac()).collect(),
        };
        let shared = Arc::new(Shared {
            to_server: Mutex::new(Path::new(impairment)),
            to_client: Mutex::new(Path::new(impairment)),
            stop: AtomicBool::new(false),
        });
        let paths = Arc::clone(&shared);
        let forwarder = thread::Builder::new().name("link".into()).spawn(move || {
            if impairment.bits_per_second.is_some() {
                run_ahead_of_other_threads();
            }
            ports.forward(&paths);
        })?;
        Ok(Self {
            shared,
            forwarder: Some(forwarder),
            middle,
        })
    }

    /// Changes both directions, for the frames that enter from now on.
    pub fn set(&self, impairment: Impairment) {
        lock(&self.shared.to_server).impairment = impairment;
        lock(&self.shared.to_client).impairment = impairment;
    }

    /// Makes the losses from now on repeatable: the same seed loses the same frames, by count.
    pub fn reseed(&self, seed: u64) {
        lock(&self.shared.to_server).random = Random::by_count((seed, "to server"));
        lock(&self.shared.to_client).random = Random::by_count((seed, "to client"));
    }

    /// As [`Self::reseed`], but what happens to a TCP segment follows from its ports, its place in the
    /// stream and how often that was sent before. Two stacks then lose the same bytes, whatever
    /// else they send. Call it before the connections open.
    pub fn reseed_by_segment(&self, seed: u64) {
        lock(&self.shared.to_server).random = Random::by_segment(seed);
        lock(&self.shared.to_client).random = Random::by_segment(seed);
    }

    pub fn to_server(&self) -> LinkCounts {
        lock(&self.shared.to_server).counts
    }

    pub fn to_client(&self) -> LinkCounts {
        lock(&self.shared.to_client).counts
    }

    /// The namespace in the middle. Each of its ports is named as the interface that it leads to.
    pub fn middle(&self) -> &Namespace {
        &self.middle
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        if let Some(forwarder) = self.forwarder.take() {
            let _ = forwarder.join();
        }
    }
}

struct Ports {
    client: PacketSocket,
    servers: Vec<PacketSocket>,
    server_macs: Vec<[u8; 6]>,
}

impl Ports {
    fn forward(&self, shared: &Shared) {
        let sockets = self.servers.iter().chain([&self.client]);
        let descriptors: Vec<_> = sockets.map(AsFd::as_fd).collect();
        let mut buffer = vec![0; MAX_FRAME];
        while !shared.stop.load(Ordering::Relaxed) {
            let (mut to_server, mut to_client) = (lock(&shared.to_server), lock(&shared.to_client));
            admit(&self.client, &mut to_server, &mut buffer);
            for server in &self.servers {
                admit(server, &mut to_client, &mut buffer);
            }
            // A port that is down, or refuses a frame, loses it as a real link would.
            let now = Instant::now();
            while let Some(frame) = to_client.take_due(now) {
                let _ = self.client.send(&frame);
            }
            while let Some(frame) = to_server.take_due(now) {
                self.send_to_servers(&frame);
            }
            let next = to_server.next_due().into_iter().chain(to_client.next_due());
            let wake = next.fold(now + LONGEST_SLEEP, Instant::min);
            drop((to_server, to_client));
            wait_readable(&descriptors, wake.saturating_duration_since(Instant::now()));
        }
    }

    /// As a switch does: to the owner of the destination, or to everyone if that is unknown.
    fn send_to_servers(&self, frame: &[u8]) {
        let owner = (self.server_macs.iter()).position(|mac| frame.starts_with(mac));
        for server in &self.servers[owner.map_or(0..self.servers.len(), |i| i..i + 1)] {
            let _ = server.send(frame);
        }
    }
}

fn admit(port: &PacketSocket, path: &mut Path, buffer: &mut [u8]) {
    for _ in 0..BATCH {
        let Some(frame) = port.try_receive(buffer) else {
            break;
        };
        path.admit(frame, Instant::now());
    }
}

/// A forwarder that waited its turn behind a spinning worker would send in bursts. With a rate
/// limit its work is small, so it can go first. Where that is refused, timing is only coarser.
fn run_ahead_of_other_threads() {
    // SAFETY: a C structure of integers, for which zero is valid.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    parameters.sched_priority = 1;
    // SAFETY: `parameters` is live, and the call affects only this thread.
    unsafe { libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &parameters) };
}
