//! `shunt serve` on rings in shared memory, with this thread as the NIC and the clients.
//!
//! The frames come from another core's cache, and the kernel has no part. Making and checking a
//! frame takes about as long as serving it, so only the server's time for each burst is measured.

mod bursts;
mod clients;

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{io, process, thread};

use shunt_netns::Testbed;
use shunt_xsk::MemoryNic;

use self::bursts::{Bursts, nanoseconds_each};
use self::clients::Clients;
use crate::harness::Harness;
use crate::peers::reflect_memory_link;
use crate::results::{Findings, Goal};
use crate::servers::{Running, Server};

pub const NANOSECONDS: &str = "ns each";
pub const SHUNT: &str = Server::SHUNT.name;
const REFLECTOR: &str = Server::REFLECTOR.name;
const JSON: &[u8] = br#"{"message":"Hello, World!"}"#;
const TURN: Duration = Duration::from_millis(20);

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
}

/// The server starts on a veth as always, for its addresses and routes, and then leaves its queue.
fn start_shunt(harness: &Harness, flags: &[&str]) -> io::Result<(Running, MemoryNic, Testbed)> {
    let (bed, nic) = (Testbed::new()?, MemoryNic::new()?);
    let (prefix, gateway) = (clients::PREFIX, bed.client.ipv4());
    bed.server
        .run(&format!("ip route add {prefix} via {gateway}"))?;
    let path = format!("/proc/{}/fd/{}", process::id(), nic.file().as_raw_fd());
    let arguments = [&["--memory-link", &path, "--idle-timeout", "1h"], flags].concat();
    let running = Server::SHUNT.start_with(&bed.server, Some(harness.server_cpu), &arguments)?;
    Ok((running, nic, bed))
}

fn on_shunt(harness: &Harness, load: Workload, time: Duration) -> io::Result<f64> {
    let (_running, mut nic, bed) = start_shunt(harness, &[])?;
    let clients = Clients::new(&mut nic, &bed, load, JSON);
    harness.as_client(&bed, || Bursts::open(load, clients)?.measure(time))
}

/// The times of two servers with these flags. They take short turns on one core, since the machine's
/// speed changes by more from one round to the next than they are likely to differ.
pub fn in_turns(
    harness: &Harness,
    load: Workload,
    time: Duration,
    flags: [&[&str]; 2],
) -> io::Result<[f64; 2]> {
    let (mut first, mut first_nic, first_bed) = start_shunt(harness, flags[0])?;
    first.process.signal(libc::SIGSTOP)?;
    let (mut second, mut second_nic, bed) = start_shunt(harness, flags[1])?;
    let one = Clients::new(&mut first_nic, &first_bed, load, JSON);
    let other = Clients::new(&mut second_nic, &bed, load, JSON);
    let mut switch_to = |index| {
        let [starts, stops] = match index {
            0 => [&mut first, &mut second],
            _ => [&mut second, &mut first],
        };
        stops.process.signal(libc::SIGSTOP)?;
        starts.process.signal(libc::SIGCONT)
    };
    harness.as_client(&bed, || {
        let other = Bursts::open(load, other)?;
        switch_to(0)?;
        let mut loads = [Bursts::open(load, one)?, other];
        let (turns, mut times) = (time.div_duration_f64(TURN) as usize, [vec![], vec![]]);
        // The first third is the warm-up.
        for turn in 0..3 * turns {
            switch_to(turn % 2)?;
            // The other server has emptied the caches.
            loads[turn % 2].run(TURN / 4)?;
            let bursts = loads[turn % 2].run(TURN)?;
            if turn >= turns {
                times[turn % 2].extend(bursts);
            }
        }
        Ok(times.map(nanoseconds_each))
    })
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
        let outcome = harness.as_client(&bed, || Bursts::open(load, clients)?.measure(time));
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
