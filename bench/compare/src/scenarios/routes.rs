//! What it costs to follow a large routing table that keeps changing, while clients keep coming.

use std::fs;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use shunt_netns::{Testbed, output_of};

use crate::harness::Harness;
use crate::results::{Findings, Goal};
use crate::servers::{Running, Server, http_address};

const ROUTES: u32 = 100_000;
const BETWEEN_CHANGES: Duration = Duration::from_millis(100);
const SHARE: &str = "% of a core";

/// Networks with gaps between them, so that no two can be taken for one.
fn route(bed: &Testbed, verb: &str, number: u32, table: &str) -> String {
    let network = Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 0).to_bits() + (number << 6));
    let gateway = bed.client.ipv4();
    format!("route {verb} {network}/27 via {gateway} table {table}\n")
}

fn supervisor_time(server: &Running) -> io::Result<Duration> {
    for thread in fs::read_dir(format!("/proc/{}/task", server.process.id()))? {
        let path = thread?.path();
        let read = |file| fs::read_to_string(path.join(file)).unwrap_or_default();
        if read("comm").trim() == "shunt-control"
            && let Some(Ok(nanos)) = read("schedstat").split(' ').next().map(str::parse)
        {
            return Ok(Duration::from_nanos(nanos));
        }
    }
    Err(io::Error::other("the server has no control thread"))
}

fn share_of_a_core(harness: &Harness, table: &str) -> io::Result<f64> {
    let (bed, mut all) = (harness.testbed()?, tempfile::NamedTempFile::new()?);
    let lines = String::from_iter((0..ROUTES).map(|number| route(&bed, "add", number, table)));
    all.write_all(lines.as_bytes())?;
    output_of(bed.server.command_line("ip -batch").arg(all.path()))?;
    let server = harness.start(&Server::SHUNT, &bed)?;

    let mut ip = bed
        .server
        .command_line("ip -batch -")
        .stdin(Stdio::piped())
        .spawn()?;
    let mut changes = ip.stdin.take().ok_or(io::ErrorKind::BrokenPipe)?;
    let (began, before) = (Instant::now(), supervisor_time(&server)?);
    for step in 0..harness.seconds(20.0).div_duration_f64(BETWEEN_CHANGES) as u32 {
        let (verb, number) = if step % 2 == 0 {
            ("add", ROUTES + step)
        } else {
            ("del", step)
        };
        changes.write_all(route(&bed, verb, number, table).as_bytes())?;
        // After each change, a new client's route must be asked for again.
        bed.client
            .enter(|| TcpStream::connect(http_address(&bed.server)))?;
        thread::sleep((BETWEEN_CHANGES * (step + 1)).saturating_sub(began.elapsed()));
    }
    let share = (supervisor_time(&server)? - before).div_duration_f64(began.elapsed());
    drop(changes);
    match ip.wait()?.success() {
        true => Ok(100.0 * share),
        false => Err(io::Error::other("`ip` could not change the routes")),
    }
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let places = [
        ("a table that no rule uses", "100"),
        ("the main table", "main"),
    ];
    for _ in harness.rounds(3) {
        for (place, table) in places {
            findings.sample(place, SHARE, share_of_a_core(harness, table)?);
        }
    }
    for (place, _) in places {
        let measure = format!("Following 100,000 routes in {place}, ten changes a second");
        findings.target(
            &measure,
            findings.median(place, SHARE)?,
            SHARE,
            Goal::Below(2.0),
        );
    }
    Ok(())
}
