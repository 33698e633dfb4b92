//! More work than the server can do, and connections that do nothing but take its room.

use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt::{Builder, Connection, Handler, Stack};
use shunt_netns::{Host, Testbed, wait_until};

use super::kernel_client::KernelClient;
use crate::harness::{Harness, WARM_UP, plaintext};
use crate::results::{Findings, Goal};
use crate::servers::http_address;
use crate::servers::{MIB, Program, Server};
use shunt_load::{Plan, Url, request};

const GOODPUT: &str = "replies/s";
/// Each has one request out at a time, so together they can fill the receive ring twice over.
const OVERLOAD_CONNECTIONS: u32 = 8192;
const OPENING: Duration = Duration::from_secs(2);

const STALLED: u32 = 50_000;
/// One in this many stops reading a long reply. The others stop in the middle of a header.
const ONE_READER_IN: u32 = 10;
const OPENED_AT_ONCE: u32 = 250;
const TIMEOUT: Duration = Duration::from_secs(10);
const P99: &str = "p99, µs";

/// With the short reply the client's CPU fills about when the server's does. The long one costs
/// the server much more than the client, so there the excess does reach it.
pub fn twice_the_peak(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    for path in ["/plaintext", "/bytes/14000"] {
        let [peak, twice] = ["its peak", "twice that"].map(|load| format!("{path} at {load}"));
        let plan = |server: &Host| Plan {
            request: request(&Url::new(http_address(server), path), &[], false),
            ..plaintext(server)
        };
        for _ in harness.rounds(5) {
            let rate = harness
                .trial(&Server::SHUNT, plan, 1.0)?
                .report
                .requests_per_second;
            findings.sample(&peak, GOODPUT, rate);

            let bed = harness.testbed()?;
            let _running = harness.start(&Server::SHUNT, &bed)?;
            let excess = Plan {
                rate: Some(2.0 * rate),
                connections: OVERLOAD_CONNECTIONS,
                ..plan(&bed.server)
            };
            // Requests may fail here, and only the good replies count.
            let mut session = harness.start_load(&bed, excess)?;
            // Handshakes compete with the excess, so not all may get through; the count is shown.
            let open = || session.progress().map_or(0, |progress| progress.open);
            wait_until(OPENING, || (open() == OVERLOAD_CONNECTIONS).then_some(()));
            findings.sample(&twice, "connections", open().into());
            thread::sleep(WARM_UP);
            session.begin_measuring()?;
            thread::sleep(harness.seconds(1.5));
            let report = session.finish()?;
            findings.sample(&twice, GOODPUT, report.requests_per_second);
            let errors = report.errors.values().sum::<u64>();
            findings.sample(&twice, "errors", errors as f64);
        }
        let ratio = findings.ratio([&twice, &peak], GOODPUT)?;
        let measure = format!("Goodput when offered twice the peak load, {path}");
        findings.target(&measure, ratio, "x the peak", Goal::AtLeast(0.95));
    }
    Ok(())
}

#[derive(Default)]
struct Staller {
    opened: u32,
    ended: u32,
}

impl Handler for Staller {
    type State = ();

    fn connected(&mut self, connection: &mut Connection<'_>, _: &mut ()) {
        self.opened += 1;
        connection.send(match self.opened % ONE_READER_IN {
            0 => b"GET /bytes/1000000000 HTTP/1.1\r\nHost: test\r\n\r\n",
            _ => b"GET /plaintext HTTP/1.1\r\nHost: te",
        });
    }

    fn data(&mut self, _: &mut Connection<'_>, _: &mut (), _: &[u8]) -> usize {
        0
    }

    fn end_of_stream(&mut self, _: &mut Connection<'_>, _: &mut ()) {
        self.ended += 1;
    }

    fn closed(&mut self, _: &mut Connection<'_>, (): (), _: io::Result<()>) {
        self.ended += 1;
    }
}

fn start_staller(harness: &Harness, bed: &Testbed) -> io::Result<Stack> {
    let spare = |host| IpAddr::from(Ipv4Addr::from_bits(bed.client.ipv4().to_bits() + host));
    let sources: Vec<_> = (10..26).map(spare).collect();
    (sources.iter()).try_for_each(|address| bed.client.add_address(*address))?;
    let builder = Builder::new(bed.client.interface())
        .cpus([harness.client_cpu])
        .spin(Duration::ZERO)
        .source_addresses(sources);
    (bed.client).enter(|| builder.start(|_| Staller::default()))
}

fn stalled_now(stack: &Stack) -> io::Result<u32> {
    stack.call(0, |staller: &mut Staller, _| {
        staller.opened.saturating_sub(staller.ended)
    })
}

fn stall(stack: &Stack, bed: &Testbed) -> io::Result<()> {
    let server = http_address(&bed.server);
    for wanted in (OPENED_AT_ONCE..=STALLED).step_by(OPENED_AT_ONCE as usize) {
        stack.call(0, move |_: &mut Staller, worker| {
            (0..OPENED_AT_ONCE).try_for_each(|_| worker.connect(server, ()).map(drop))
        })??;
        let opened = || stalled_now(stack).ok().filter(|count| *count == wanted);
        wait_until(TIMEOUT, opened).ok_or(io::Error::other("connections did not open"))?;
    }
    Ok(())
}

/// One request at a time on one connection, in microseconds.
fn normal_p99(harness: &Harness, bed: &Testbed) -> io::Result<f64> {
    harness.as_client(bed, || {
        let stream = TcpStream::connect_timeout(&http_address(&bed.server), TIMEOUT)?;
        let mut client = KernelClient::new(stream, TIMEOUT)?;
        let (end, mut times) = (Instant::now() + harness.seconds(1.0), Vec::new());
        while times.is_empty() || Instant::now() < end {
            let start = Instant::now();
            client.get_plaintext("")?;
            times.push(start.elapsed());
        }
        times.sort_unstable();
        Ok(times[times.len() * 99 / 100].as_secs_f64() * 1e6)
    })
}

pub fn stalled(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    /// The server's own timeouts would soon end them all.
    const LONG_TIMEOUTS: &[&str] = &["serve", "--header-timeout=5m", "--stall-timeout=5m"];
    let [without, with] = ["with none", "With 50,000 stalled"];
    let bed = harness.testbed()?;
    let server = Server::new("Shunt", Program::Built("shunt", LONG_TIMEOUTS));
    let running = harness.start(&server, &bed)?;
    let staller = start_staller(harness, &bed)?;
    for subject in [without, with] {
        if subject == with {
            stall(&staller, &bed)?;
        }
        for _ in harness.rounds(5) {
            findings.sample(subject, P99, normal_p99(harness, &bed)?);
        }
        findings.sample(subject, "MiB resident", running.resident_bytes()? / MIB);
    }
    if stalled_now(&staller)? != STALLED {
        return Err(io::Error::other("some stalled connections ended"));
    }
    let measure = "A normal client's p99 beside 50,000 stalled connections";
    findings.compare(measure, [with, without], P99, Goal::AtMost(2.0))
}
