//! Fifteen minutes of short connections over a link that loses 1% each way, on two queues and in
//! both families. The clients pause between connections, so it needs little CPU.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use shunt_netns::{Impairment, Testbed};

use super::kernel_client::KernelClient;
use crate::harness::Harness;
use crate::peers::HTTP_PORT;
use crate::results::{Findings, Goal};
use crate::servers::{MIB, Program, Running, Server};
use crate::stats::Stats;

/// A client's reset can be lost, and then only a timeout frees its connection.
const FLAGS: &[&str] = &["serve", "--spin=0", "--idle-timeout=30s"];
const CLIENTS: u64 = 32;
const PAUSE: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST_BODY: usize = 1 << 16;
/// Memory is read this often in a run. The first fifth lets TIME-WAIT and the pools fill.
const READINGS: u32 = 15;
/// Longer than any of the server's timeouts.
const SECONDS_TO_EMPTY: u32 = 150;

#[derive(Default)]
struct Totals {
    connections: AtomicU64,
    bytes: AtomicU64,
    wrong: AtomicU64,
    failed: AtomicU64,
}

/// A few requests, and one of four ways to end. Returns the bytes that were checked.
fn request_once(server: SocketAddr, random: &mut fastrand::Rng) -> io::Result<usize> {
    let mut client = KernelClient::new(TcpStream::connect_timeout(&server, TIMEOUT)?, TIMEOUT)?;
    let mut checked = 0;
    for _ in 0..random.usize(1..5) {
        let longest = LONGEST_BODY >> random.u32(0..12);
        let mut body: Vec<u8> = (0..random.usize(..=longest))
            .map(|i| (i % 251) as u8)
            .collect();
        if random.bool() {
            client.request(&format!("GET /bytes/{}", body.len()), "", &[])?;
        } else {
            random.fill(&mut body);
            let length = format!("Content-Length: {}\r\n", body.len());
            client.request("POST /echo", &length, &body)?;
        }
        client.expect(&body)?;
        checked += body.len();
    }
    match random.u8(0..4) {
        0 => drop(client),
        1 => socket2::SockRef::from(client.stream()).set_linger(Some(Duration::ZERO))?,
        2 => client.request("GET /bytes/1000000", "", &[])?,
        _ => {
            client.get_plaintext("Connection: close\r\n")?;
            client.await_close()?;
        }
    }
    Ok(checked)
}

fn churn(bed: &Testbed, client: u64, end: Instant, totals: &Totals) {
    let mut random = fastrand::Rng::with_seed(client);
    let server = SocketAddr::new(bed.server.addresses()[client as usize % 2], HTTP_PORT);
    while Instant::now() < end {
        totals.connections.fetch_add(1, Ordering::Relaxed);
        let outcome = request_once(server, &mut random);
        let (total, amount) = match outcome.inspect_err(|error| progress!("  {server}: {error}")) {
            Ok(bytes) => (&totals.bytes, bytes as u64),
            Err(error) if error.kind() == ErrorKind::InvalidData => (&totals.wrong, 1),
            Err(_) => (&totals.failed, 1),
        };
        total.fetch_add(amount, Ordering::Relaxed);
        thread::sleep(PAUSE);
    }
}

impl Stats {
    /// Waits for the last connection to end.
    fn at_rest(bed: &Testbed) -> io::Result<Self> {
        for _ in 0..SECONDS_TO_EMPTY {
            let is_empty = Self::read(bed)?.total("tcp", "connections")? == 0;
            thread::sleep(Duration::from_secs(1));
            if is_empty {
                break;
            }
        }
        Self::read(bed)
    }

    /// Frames that were steered but neither received nor dropped, that are not back in the fill
    /// ring or the free list, or that were lost between two workers.
    fn frames_missing(&self, at_start: &Self) -> io::Result<u64> {
        let ring = |name| self.total("ring", name);
        let worker = |name| self.total("worker", name);
        let steered = self.total("xdp", "redirected")? + self.total("xdp", "icmp_redirected")?;
        let arrived = ring("rx_frames")? + ring("rx_dropped")? + ring("rx_ring_full")?;
        Ok(steered.abs_diff(arrived)
            + ring("rx_frames_held")?
            + ring("tx_frames_free")?.abs_diff(at_start.total("ring", "tx_frames_free")?)
            + worker("handoffs_sent")?.abs_diff(worker("handoffs_received")?))
    }
}

fn watch_memory(server: &Running, time: Duration) -> io::Result<Vec<f64>> {
    let read = |_| {
        thread::sleep(time / READINGS);
        let resident = server.resident_bytes()? / MIB;
        progress!("  {resident:.2} MiB resident");
        Ok(resident)
    };
    (0..READINGS).map(read).collect()
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let time = Duration::from_secs(if harness.quick { 15 } else { 15 * 60 });
    let link = Impairment {
        delay: Duration::from_millis(1),
        loss: 0.01,
        ..Impairment::default()
    };
    let bed = Testbed::builder().queues(2).impaired(link).build()?;
    let server = Server::new("Shunt", Program::Built("shunt", FLAGS)).start(&bed.server, None)?;
    let (at_start, totals, end) = (Stats::read(&bed)?, Totals::default(), Instant::now() + time);
    let resident = thread::scope(|scope| {
        for client in 0..CLIENTS {
            let (bed, totals) = (&bed, &totals);
            scope.spawn(move || bed.client.enter(|| churn(bed, client, end, totals)));
        }
        watch_memory(&server, time)
    })?;
    let stats = Stats::at_rest(&bed)?;

    let count = |total: &AtomicU64| total.load(Ordering::Relaxed) as f64;
    let warm = &resident[READINGS as usize / 5 - 1..];
    let most = warm.iter().copied().fold(0.0, f64::max);
    for (quantity, value) in [
        ("connections", count(&totals.connections)),
        ("MiB checked", count(&totals.bytes) / MIB),
        ("frames received", stats.total("ring", "rx_frames")? as f64),
        ("segments resent", stats.total("tcp", "retransmits")? as f64),
        ("MiB resident, warm", warm[0]),
        ("MiB resident, most", most),
    ] {
        findings.sample("Shunt", quantity, value);
    }
    let growth = most - warm[0];
    findings.target(
        "Soak: growth of memory once warm",
        growth,
        " MiB",
        Goal::Below(2.0),
    );
    for (measure, value) in [
        ("connections with a wrong byte", count(&totals.wrong)),
        ("connections that failed", count(&totals.failed)),
        (
            "frames not accounted for",
            stats.frames_missing(&at_start)? as f64,
        ),
        (
            "connections left at the end",
            stats.total("tcp", "connections")? as f64,
        ),
        (
            "buffer bytes left at the end",
            stats.total("tcp", "buffer_bytes")? as f64,
        ),
    ] {
        findings.target(&format!("Soak: {measure}"), value, "", Goal::AtMost(0.0));
    }
    Ok(())
}
