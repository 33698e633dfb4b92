//! Whether one client can shut out another, and what the defences against that cost.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::Value;
use shunt_netns::{Testbed, output_of};
use socket2::{Domain, Socket, Type};
use tempfile::NamedTempFile;

use super::kernel_client::KernelClient;
use super::memory_link::{NANOSECONDS, Workload, in_turns};
use crate::harness::Harness;
use crate::results::{Findings, Goal};
use crate::servers::{Running, Server, built, http_address};

/// A request that takes longer counts as unanswered.
const TIMEOUT: Duration = Duration::from_secs(3);
const UPLOADS: usize = 4000;
const PREFIXES: u32 = 100_000;
const LONGEST_WAIT: &str = "longest wait, ms";

fn start(harness: &Harness, bed: &Testbed, flags: &[&str]) -> io::Result<Running> {
    Server::SHUNT.start_with(&bed.server, Some(harness.server_cpu), flags)
}

fn shunt(bed: &Testbed, arguments: &[&str]) -> io::Result<String> {
    let mut command = bed.server.command(built("shunt")?);
    output_of(
        command
            .args(arguments)
            .args(["--iface", bed.server.interface()]),
    )
}

fn counter(bed: &Testbed, name: &str) -> io::Result<f64> {
    let stats: Value = serde_json::from_str(&shunt(bed, &["stats", "--json"])?)?;
    let value = stats["total"]["tcp"][name].as_f64();
    value.ok_or_else(|| io::Error::other(format!("the server has no counter {name}")))
}

/// The ordinary client uses IPv6, so that its address is not the greedy one's.
fn connect(bed: &Testbed) -> io::Result<KernelClient> {
    let server = SocketAddr::new(bed.server.ipv6().into(), http_address(&bed.server).port());
    KernelClient::new(TcpStream::connect_timeout(&server, TIMEOUT)?, TIMEOUT)
}

#[derive(Default)]
struct Requests {
    made: u32,
    answered: u32,
    longest: Duration,
}

/// Makes a request each millisecond while `work` runs, by turns on one open connection and on a
/// new one.
fn while_requesting<T>(
    harness: &Harness,
    bed: &Testbed,
    work: impl FnOnce() -> io::Result<T>,
) -> io::Result<(Requests, T)> {
    let (mut open, is_over) = (bed.client.enter(|| connect(bed))?, AtomicBool::new(false));
    open.get_plaintext("")?;
    let client = || {
        let mut requests = Requests::default();
        while requests.made == 0 || !is_over.load(Ordering::Relaxed) {
            let start = Instant::now();
            let outcome = match requests.made % 2 {
                0 => open.get_plaintext(""),
                _ => connect(bed).and_then(|mut new| new.get_plaintext("")),
            };
            requests.made += 1;
            requests.answered += u32::from(outcome.is_ok());
            requests.longest = requests.longest.max(start.elapsed());
            thread::sleep(Duration::from_millis(1));
        }
        requests
    };
    thread::scope(|scope| {
        let client = scope.spawn(|| harness.as_client(bed, client));
        let outcome = work();
        is_over.store(true, Ordering::Relaxed);
        let requests = client
            .join()
            .map_err(|_| io::Error::other("the client died"))?;
        Ok((requests, outcome?))
    })
}

/// Uploads to `/echo` whose replies are never read.
fn take_buffers(bed: &Testbed) -> io::Result<Vec<Socket>> {
    let head = b"POST /echo HTTP/1.1\r\nHost: bench\r\nContent-Length: 1000000000\r\n\r\n";
    let upload = [&head[..], &[b'x'; 256 << 10]].concat();
    let open = |_| {
        let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_recv_buffer_size(4096)?;
        socket.connect_timeout(&http_address(&bed.server).into(), TIMEOUT)?;
        socket.set_nonblocking(true)?;
        // The server may already have reset it.
        let _ = socket.write(&upload);
        Ok(socket)
    };
    (0..UPLOADS).map(open).collect()
}

/// Twice as many idle connections as the server has room for.
fn take_connections(bed: &Testbed) -> io::Result<Vec<Socket>> {
    let open = |_| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
        match socket.connect(&http_address(&bed.server).into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(socket),
        }
    };
    (0..400).map(open).collect()
}

pub fn greedy(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    type Take = fn(&Testbed) -> io::Result<Vec<Socket>>;
    let limited = ["--max-connections=200", "--max-connections-per-client=150"];
    let cases: [(&str, &[&str], Take, &str); 2] = [
        (
            "all the buffers that it can",
            &["--max-buffer-bytes=64MiB"],
            take_buffers,
            "connections_evicted",
        ),
        (
            "all the connections that it may",
            &limited,
            take_connections,
            "drop_client_connections",
        ),
    ];
    shunt_host::raise_descriptor_limit();
    let mut totals = [(0, 0); 2];
    for _ in harness.rounds(2) {
        for ((what, flags, take, defence), (made, answered)) in cases.iter().zip(&mut totals) {
            let bed = harness.testbed()?;
            let _running = start(harness, &bed, flags)?;
            let hold = || take(&bed).inspect(|_| thread::sleep(harness.seconds(2.0)));
            let (requests, _held) =
                while_requesting(harness, &bed, || harness.as_client(&bed, hold))?;
            let (subject, count) = (format!("One address takes {what}"), counter(&bed, defence)?);
            if count == 0.0 {
                return Err(io::Error::other(format!("{subject}, but reached no limit")));
            }
            findings.sample(&subject, "requests", requests.made.into());
            findings.sample(&subject, LONGEST_WAIT, requests.longest.as_secs_f64() * 1e3);
            findings.sample(&subject, "evicted or refused", count);
            (*made, *answered) = (*made + requests.made, *answered + requests.answered);
        }
    }
    for ((what, ..), (made, answered)) in cases.iter().zip(totals) {
        let measure = format!("A second client's requests, while one address takes {what}");
        let share = 100.0 * f64::from(answered) / f64::from(made);
        findings.target(&measure, share, "% answered", Goal::AtLeast(100.0));
    }
    Ok(())
}

/// Each new connection comes from a new address, which is the table's worst case.
pub fn cost(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const LIMITS: &[&str] = &[
        "--max-connections-per-client=100",
        "--max-connection-rate-per-client=100/s",
        "--exempt-clients=192.0.2.0/24",
    ];
    const RATIO: &str = "x that without";
    let [off, on] = ["no limits", "limits on"];
    let loads = [
        (Workload::NewConnections, "A new connection's", 1.1),
        // Equal code differs by this much from one run to the next.
        (Workload::KeepAlive, "A request's", 1.03),
    ];
    for _ in harness.rounds(7) {
        for (load, ..) in loads {
            let [without, with] = in_turns(harness, load, harness.seconds(0.3), [&[], LIMITS])?;
            findings.sample(&load.on(off), NANOSECONDS, without);
            findings.sample(&load.on(on), NANOSECONDS, with);
            findings.sample(&load.on(on), RATIO, with / without);
        }
    }
    for (load, whose, most) in loads {
        let ratio = findings.median(&load.on(on), RATIO)?;
        let measure =
            format!("{whose} time on the memory link, with the limits for each client on");
        findings.target(&measure, ratio, RATIO, Goal::AtMost(most));
    }
    Ok(())
}

pub fn deny_list(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let (file, mut random) = (NamedTempFile::new()?, fastrand::Rng::with_seed(1));
    // One address in each /25 of 10.0.0.0/8, in no order.
    let address = |index: u32| Ipv4Addr::from_bits(10 << 24 | index << 7 | random.u32(..128));
    let mut addresses = Vec::from_iter((0..PREFIXES).map(address));
    random.shuffle(&mut addresses);
    fs::write(
        &file,
        String::from_iter(addresses.iter().map(|it| format!("{it}\n"))),
    )?;
    let [adding, idle] = [
        "While the prefixes are added",
        "For as long again, with no change",
    ];
    for _ in harness.rounds(3) {
        let bed = harness.testbed()?;
        let _running = start(harness, &bed, &[])?;
        let (during, time) = while_requesting(harness, &bed, || {
            let start = Instant::now();
            let said = shunt(
                &bed,
                &["deny", "add", "--file", &file.path().to_string_lossy()],
            )?;
            let is_whole = said.starts_with(&format!("added {PREFIXES} new"));
            is_whole
                .then(|| start.elapsed())
                .ok_or(io::Error::other(said))
        })?;
        let (after, ()) = while_requesting(harness, &bed, || {
            thread::sleep(time);
            Ok(())
        })?;
        findings.sample(adding, "s", time.as_secs_f64());
        for (subject, requests) in [(adding, during), (idle, after)] {
            if requests.answered < requests.made {
                return Err(io::Error::other("a request was not answered"));
            }
            findings.sample(subject, LONGEST_WAIT, requests.longest.as_secs_f64() * 1e3);
        }
    }
    let measure = "Adding 100,000 prefixes to a running server";
    findings.target(
        measure,
        findings.median(adding, "s")?,
        " s",
        Goal::Below(2.0),
    );
    // The command, the server and the client share two CPUs, so a few time slices are no pause.
    let (measure, wait) = (
        "A client's longest wait meanwhile",
        findings.median(adding, LONGEST_WAIT)?,
    );
    findings.target(measure, wait, " ms", Goal::AtMost(20.0));
    Ok(())
}
