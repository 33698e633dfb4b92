//! Services that share a daemon: what a stopped neighbour costs, and what idleness costs.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use shunt_load::Plan;
use shunt_netns::Testbed;

use super::axum::ATTACHED;
use super::latency::P99;
use super::memory::{Held, SETTLE};
use crate::harness::{Harness, plaintext};
use crate::peers::HTTP_PORT;
use crate::results::{Findings, Goal};
use crate::servers::{Program, Running, Server};
use crate::stats::Stats;

const MINIMAL: Server = Server::new("a minimal service", Program::Peer("attached"));
const RATE: f64 = 20_000.0;
const NEIGHBOUR_PORT: u16 = HTTP_PORT + 1;
const DOWNLOADS: usize = 16;
const UPLOADS: usize = 128;
/// With one event for each, these fill the neighbour's event ring twice over.
const SEGMENTS_EACH: usize = 64;
const IDLE_SERVICES: u16 = 100;

pub fn neighbour(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const SUBJECTS: [&str; 2] = ["beside a stopped neighbour", "alone"];
    for _ in harness.rounds(21) {
        for subject in SUBJECTS {
            let bed = harness.testbed()?;
            let _service = harness.start(&ATTACHED, &bed)?;
            let neighbour = (subject == SUBJECTS[0]).then(|| stop_a_neighbour(harness, &bed));
            let _neighbour = neighbour.transpose()?;
            let plan = Plan {
                rate: Some(RATE),
                ..plaintext(&bed.server)
            };
            let report = harness.load(&bed, plan, harness.seconds(0.25))?.report;
            findings.sample(subject, P99, report.latency_microseconds.p99);
        }
    }
    let measure = "p99 of an attached axum beside a stopped neighbour";
    findings.compare(measure, SUBJECTS, P99, Goal::AtMost(2.0))
}

/// Another axum on the daemon, stopped with replies that nobody reads and requests that it has not read.
fn stop_a_neighbour(harness: &Harness, bed: &Testbed) -> io::Result<(Running, Vec<TcpStream>)> {
    let neighbour = Server {
        port: NEIGHBOUR_PORT,
        needs_daemon: false,
        ..ATTACHED
    };
    let mut neighbour = harness.start(&neighbour, bed)?;
    let address = SocketAddr::from((bed.server.ipv4(), NEIGHBOUR_PORT));
    let open = |number| {
        let path = if number < DOWNLOADS {
            "download"
        } else {
            "plaintext"
        };
        let mut stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        stream.set_nodelay(true)?;
        stream.write_all(format!("GET /{path} HTTP/1.1\r\nHost: a\r\n\r\n").as_bytes())?;
        stream.read_exact(&mut [0]).map(|()| stream)
    };
    let streams: io::Result<Vec<_>> =
        harness.as_client(bed, || (0..DOWNLOADS + UPLOADS).map(open).collect());
    let streams = streams?;
    neighbour.process.signal(libc::SIGSTOP)?;
    harness.as_client(bed, || {
        for _ in 0..SEGMENTS_EACH {
            for mut stream in &streams[DOWNLOADS..] {
                stream.write_all(&[b'x'; 64])?;
            }
        }
        for mut stream in &streams[DOWNLOADS..] {
            // As much as the socket takes, which is more than the receive window.
            stream.set_nonblocking(true)?;
            stream.write(&[b'x'; 1 << 18]).map(drop)?;
        }
        io::Result::Ok(())
    })?;
    if Stats::read(bed)?.total("daemon", "stalled_channels")? == 0 {
        return Err(io::Error::other("the neighbour's event ring is not full"));
    }
    Ok((neighbour, streams))
}

pub fn idle(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    idle_connections(harness, findings)?;
    idle_services(harness, findings)
}

fn idle_connections(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const SUBJECT: &str = "an idle connection";
    let bed = harness.testbed()?;
    let daemon = harness.start(&Server::DAEMON, &bed)?;
    let service = harness.start(&MINIMAL, &bed)?;
    let sizes = || {
        thread::sleep(SETTLE);
        io::Result::Ok([daemon.proportional_bytes()?, service.proportional_bytes()?])
    };
    let before = sizes()?;
    let held = Held::open(harness, &bed, if harness.quick { 20_000 } else { 100_000 })?;
    let (after, count) = (sizes()?, f64::from(held.count()?));
    let [in_daemon, in_service] = [0, 1].map(|index| (after[index] - before[index]) / count);
    findings.sample(SUBJECT, "bytes in the daemon", in_daemon);
    findings.sample(SUBJECT, "bytes in the service", in_service);
    let measure = "Memory for each idle attached connection, both processes together";
    findings.target(
        measure,
        in_daemon + in_service,
        " bytes",
        Goal::Below(1024.0),
    );
    Ok(())
}

fn idle_services(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const SHARE: &str = "% of a core";
    let subject = format!("an idle daemon with {IDLE_SERVICES} idle services");
    let bed = harness.testbed()?;
    let daemon = harness.start(&Server::DAEMON, &bed)?;
    let ports = HTTP_PORT..HTTP_PORT + IDLE_SERVICES;
    let services = ports.map(|port| harness.start(&Server { port, ..MINIMAL }, &bed));
    let _services = services.collect::<io::Result<Vec<_>>>()?;
    thread::sleep(SETTLE);
    for _ in harness.rounds(3) {
        let (start, before) = (Instant::now(), daemon.cpu_time()?);
        thread::sleep(Duration::from_secs(1));
        let used = daemon.cpu_time()?.saturating_sub(before);
        findings.sample(
            &subject,
            SHARE,
            100.0 * used.div_duration_f64(start.elapsed()),
        );
    }
    let share = findings.median(&subject, SHARE)?;
    findings.target(
        &format!("CPU time of {subject}"),
        share,
        SHARE,
        Goal::Below(1.0),
    );
    Ok(())
}
