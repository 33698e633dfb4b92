//! `shunt serve` on rings in shared memory, with this thread as the NIC and the clients.
//!
//! The frames come from another core's cache, and the kernel has no part. Making and checking a
//! frame takes about as long as serving it, so only the server's time for each burst is measured.

mod clients;

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, process, thread};

use shunt_netns::Testbed;
use shunt_xsk::MemoryNic;

use self::clients::{BURST, Clients};
use crate::harness::Harness;
use crate::peers::reflect_memory_link;
use crate::results::{Findings, Goal};
use crate::servers::Server;

pub const NANOSECONDS: &str = "ns each";
pub const SHUNT: &str = Server::SHUNT.name;
const REFLECTOR: &str = Server::REFLECTOR.name;
/// The slowest bursts of a round are left out, because the scheduler may have interrupted them.
const SHARE_KEPT: f64 = 0.95;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Workload {
    KeepAlive,
    Browser,
    NewConnections,
    /// As `Million`, but on as few connections as `KeepAlive`.
    Acknowledged,
    Million,
}

impl Workload {
    pub fn on(self, server: &str) -> String {
        let name = match self {
            Self::KeepAlive => "/json on 512 connections",
            Self::Browser => "/json with a browser's headers",
            Self::NewConnections => "A new connection with one request",
            Self::Acknowledged => "/json on 512 connections, with a separate ACK",
            Self::Million => "/json on a million connections, with a separate ACK",
        };
        format!("{name}: {server}")
    }

    /// Runs the load for `time` after a warm-up, and returns the server's nanoseconds for each.
    fn measure(self, mut clients: Clients<'_>, time: Duration) -> io::Result<f64> {
        let count: usize = match self {
            Self::Million => 1_000_000,
            _ => BURST,
        };
        let mut order = Vec::from_iter(0..count.next_multiple_of(BURST) as u32);
        if self != Self::NewConnections {
            for burst in order.chunks(BURST) {
                clients.connect(burst)?;
            }
        }
        // Requests come in an order that has nothing to do with where the server keeps its state.
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let mut run = |burst: &[u32]| match self {
            Self::KeepAlive | Self::Browser => clients.request(burst),
            // Among a million, the next request comes too late to acknowledge the reply.
            Self::Acknowledged | Self::Million => {
                Ok(clients.request(burst)? + clients.acknowledge(burst)?)
            }
            Self::NewConnections => clients.request_on_new_connections(burst),
        };
        let (mut bursts, mut times) = (order.chunks(BURST).cycle(), Vec::new());
        for time in [time / 2, time] {
            let start = Instant::now();
            times.clear();
            while times.len() < count / BURST || start.elapsed() < time {
                times.extend(bursts.next().map(&mut run).transpose()?);
            }
        }
        times.sort_unstable();
        times.truncate((times.len() as f64 * SHARE_KEPT).ceil() as usize);
        Ok(times.iter().sum::<Duration>().as_nanos() as f64 / (times.len() * BURST) as f64)
    }
}

/// The server starts on a veth as always, for its addresses and routes, and then leaves its queue.
pub fn on_shunt_with(
    harness: &Harness,
    load: Workload,
    time: Duration,
    flags: &[&str],
) -> io::Result<f64> {
    let (bed, mut nic) = (Testbed::new()?, MemoryNic::new()?);
    let (prefix, gateway) = (clients::PREFIX, bed.client.ipv4());
    bed.server
        .run(&format!("ip route add {prefix} via {gateway}"))?;
    let path = format!("/proc/{}/fd/{}", process::id(), nic.file().as_raw_fd());
    let arguments = [&["--memory-link", &path, "--idle-timeout", "1h"], flags].concat();
    let _running = Server::SHUNT.start_with(&bed.server, Some(harness.server_cpu), &arguments)?;
    let clients = Clients::new(&mut nic, &bed, load, br#"{"message":"Hello, World!"}"#);
    harness.as_client(&bed, || load.measure(clients, time))
}

fn on_shunt(harness: &Harness, load: Workload, time: Duration) -> io::Result<f64> {
    on_shunt_with(harness, load, time, &[])
}

fn on_reflector(harness: &Harness, load: Workload, time: Duration) -> io::Result<f64> {
    let (bed, mut nic) = (Testbed::new()?, MemoryNic::new()?);
    // SAFETY: the file is the NIC's, and only this reflector serves it.
    let rings = unsafe { shunt_xsk::serve_memory_link(nic.file()) }?;
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            core_affinity::set_for_current(core_affinity::CoreId {
                id: harness.server_cpu,
            });
            reflect_memory_link(rings, &is_done)
        });
        let clients = Clients::new(&mut nic, &bed, load, b"Hello, World!");
        let outcome = harness.as_client(&bed, || load.measure(clients, time));
        is_done.store(true, Ordering::Relaxed);
        outcome
    })
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let time = harness.seconds(0.4);
    for _ in harness.rounds(7) {
        for load in [
            Workload::KeepAlive,
            Workload::Browser,
            Workload::NewConnections,
        ] {
            findings.sample(&load.on(SHUNT), NANOSECONDS, on_shunt(harness, load, time)?);
            let nanoseconds = on_reflector(harness, load, time)?;
            findings.sample(&load.on(REFLECTOR), NANOSECONDS, nanoseconds);
        }
        for load in [Workload::Acknowledged, Workload::Million] {
            findings.sample(&load.on(SHUNT), NANOSECONDS, on_shunt(harness, load, time)?);
        }
    }
    let few = Workload::KeepAlive.on(SHUNT);
    let rate = findings.ratio([&Workload::KeepAlive.on(REFLECTOR), &few], NANOSECONDS)?;
    let measure = "Requests a second on the memory link";
    findings.target(measure, rate, "x the reflector", Goal::AtLeast(0.5));
    // Both sides have the same frames, so that only the number of connections differs.
    let [many, few] = [Workload::Million, Workload::Acknowledged].map(|load| load.on(SHUNT));
    let slowdown = findings.ratio([&many, &few], NANOSECONDS)?;
    let measure = "A request's time on the memory link with a million connections";
    findings.target(measure, slowdown, "x that with 512", Goal::AtMost(2.0));
    Ok(())
}
