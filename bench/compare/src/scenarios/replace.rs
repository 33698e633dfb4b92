//! The longest that a client waits while `shunt serve` is replaced, and what passing frames costs.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use shunt_netns::Testbed;

use super::memory::Held;
use crate::harness::{Harness, WARM_UP};
use crate::results::{Findings, Goal};
use crate::servers::{Program, Server, http_address};

const CONNECTIONS: u32 = 100_000;
const TIMEOUT: Duration = Duration::from_secs(40);
const REPLACING: Server = Server::new("Shunt", Program::Built("shunt", &["serve", "--replace"]));

fn connect(bed: &Testbed) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(http_address(&bed.server))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

/// A Linux client that makes a request every millisecond, and connects again when it is told to.
fn longest_wait(bed: &Testbed, is_over: &AtomicBool) -> io::Result<Duration> {
    let (mut longest, mut kept, mut reply) = (Duration::ZERO, None, [0; 512]);
    while !is_over.load(Ordering::Relaxed) {
        let start = Instant::now();
        let mut stream = kept.take().map_or_else(|| connect(bed), Ok)?;
        stream.write_all(b"GET /plaintext HTTP/1.1\r\nHost: bench\r\n\r\n")?;
        let len = stream.read(&mut reply)?;
        longest = longest.max(start.elapsed());
        let reply = String::from_utf8_lossy(&reply[..len]);
        if !reply.starts_with("HTTP/1.1 200 ") {
            return Err(io::Error::other(format!("a reply was {reply:?}")));
        }
        kept = (!reply.contains("Connection: close")).then_some(stream);
        thread::sleep(Duration::from_millis(1));
    }
    Ok(longest)
}

/// From before the new process starts until the old one has closed every connection and exited.
fn pause(harness: &Harness) -> io::Result<Duration> {
    let (bed, is_over) = (harness.testbed()?, AtomicBool::new(false));
    let mut old = harness.start(&REPLACING, &bed)?;
    let _held = Held::open(harness, &bed, CONNECTIONS)?;
    thread::scope(|scope| {
        let client = scope.spawn(|| harness.as_client(&bed, || longest_wait(&bed, &is_over)));
        thread::sleep(WARM_UP);
        let new = harness
            .start(&REPLACING, &bed)
            .and_then(|new| old.process.wait(TIMEOUT).map(|_| new));
        is_over.store(true, Ordering::Relaxed);
        let longest = client
            .join()
            .map_err(|_| io::Error::other("the client died"))?;
        new.and(longest)
    })
}

fn gigabits(stream: &mut TcpStream, time: Duration) -> io::Result<f64> {
    let (start, mut buffer, mut bytes) = (Instant::now(), vec![0; 1 << 20], 0);
    while start.elapsed() < time {
        match stream.read(&mut buffer)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => bytes += more,
        }
    }
    Ok(bytes as f64 * 8e-9 / start.elapsed().as_secs_f64())
}

/// One download, before and after its process is replaced.
fn download(harness: &Harness) -> io::Result<[f64; 2]> {
    let (bed, time) = (harness.testbed()?, harness.seconds(0.5));
    let _old = harness.start(&REPLACING, &bed)?;
    let mut stream = bed.client.enter(|| connect(&bed))?;
    stream.write_all(b"GET /bytes/100000000000 HTTP/1.1\r\nHost: bench\r\n\r\n")?;
    let before = harness.as_client(&bed, || gigabits(&mut stream, time))?;
    let _new = harness.start(&REPLACING, &bed)?;
    Ok([
        before,
        harness.as_client(&bed, || gigabits(&mut stream, time))?,
    ])
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let mut worst: f64 = 0.0;
    for _ in harness.rounds(3) {
        let milliseconds = pause(harness)?.as_secs_f64() * 1e3;
        findings.sample("A client's longest wait", "ms", milliseconds);
        worst = worst.max(milliseconds);
        let [own, passed] = download(harness)?;
        findings.sample("A download, with the queues", "Gbit/s", own);
        findings.sample("The same, through the new process", "Gbit/s", passed);
    }
    let measure = "The longest pause in a replacement, with 100,000 connections open";
    findings.target(measure, worst, " ms", Goal::AtMost(50.0));
    Ok(())
}
