//! The load generator itself, run as a command on one core: against wrk and h2load, and with a mix.

use std::{env, fs, io};

use serde_json::Value;
use shunt_netns::{Testbed, output_of};
use tempfile::NamedTempFile;

use super::throughput::RATE;
use crate::harness::{CONNECTIONS, Harness};
use crate::results::{Findings, Goal};
use crate::servers::{Program, Server, http_address};

const OURS: &str = "shunt-bench";
const WRK: &str = "wrk";
const H2LOAD: &str = "h2load";
const WITH_MIX: &str = "shunt-bench with a mix";

/// Each request and each reply takes one packet, as for the one GET.
const MIX: &str = "\
5 /plaintext
3 /json?page=2
    Accept: application/json
1 HEAD /plaintext
1 POST /echo
    Content-Type: application/json
    > {\"item\": 7}
";

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let mix = NamedTempFile::new()?;
    fs::write(&mix, MIX)?;
    let with_mix = ["--requests", &*mix.path().to_string_lossy()].map(String::from);
    for _ in harness.rounds(7) {
        for client in [OURS, WRK, WITH_MIX] {
            let bed = harness.testbed()?;
            let _running = harness.start(&Server::SHUNT, &bed)?;
            let url = format!("http://{}/plaintext", http_address(&bed.server));
            let rate = match client {
                WRK => wrk(harness, &bed, &url)?,
                OURS => ours(harness, &bed, &url, &[])?,
                _ => ours(harness, &bed, &url, &with_mix)?,
            };
            findings.sample(client, RATE, rate);
        }
    }
    let measure = "The load generator on one core";
    findings.compare(measure, [OURS, WRK], RATE, Goal::AtLeast(3.0))?;
    let cost = findings.ratio([OURS, WITH_MIX], RATE)?;
    findings.target(
        "The cost of a mix of requests",
        cost,
        "x one GET",
        Goal::AtMost(1.1),
    );
    Ok(())
}

/// Ten streams on each connection, against a server that does almost nothing.
pub fn http2(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const STREAMS: &str = "10";
    let flags = ["--http2", "--streams", STREAMS].map(String::from);
    for _ in harness.rounds(7) {
        for client in [OURS, H2LOAD] {
            let bed = harness.testbed()?;
            let _running = harness.start(&Server::new("HTTP/2", Program::Peer("http2")), &bed)?;
            let url = format!("http://{}/plaintext", http_address(&bed.server));
            let rate = match client {
                OURS => ours(harness, &bed, &url, &flags)?,
                _ => h2load(harness, &bed, &format!("-m{STREAMS} {url}"))?,
            };
            findings.sample(client, RATE, rate);
        }
    }
    let measure = "The load generator on one core, over HTTP/2";
    findings.compare(measure, [OURS, H2LOAD], RATE, Goal::AtLeast(1.5))
}

fn h2load(harness: &Harness, bed: &Testbed, arguments: &str) -> io::Result<f64> {
    let cpu = harness.client_cpu;
    let line = format!("taskset --cpu-list {cpu} h2load -t1 -c{CONNECTIONS} -D2 {arguments}");
    let output = bed.client.run(&line)?;
    let rate = output
        .split_once(" req/s,")
        .and_then(|it| it.0.rsplit(' ').next());
    (rate.and_then(|rate| rate.parse().ok()))
        .filter(|_| output.contains(" 0 failed, 0 errored, 0 timeout"))
        .ok_or_else(|| io::Error::other(format!("h2load said: {output}")))
}

fn ours(harness: &Harness, bed: &Testbed, url: &str, flags: &[String]) -> io::Result<f64> {
    let mut command = bed
        .client
        .command_line(&format!("taskset --cpu-list {}", harness.client_cpu));
    command
        .arg(env::current_exe()?)
        .args(["load", url, "--json"])
        .args(flags);
    command.args(["--iface", bed.client.interface(), "-d", "2s"]);
    command.args(["-c", &CONNECTIONS.to_string()]);
    let report: Value = serde_json::from_str(&output_of(&mut command)?)?;
    let rate = report["requests_per_second"].as_f64();
    (rate.filter(|_| report["requests_failed"] == 0))
        .ok_or_else(|| io::Error::other(format!("requests failed: {}", report["errors"])))
}

fn wrk(harness: &Harness, bed: &Testbed, url: &str) -> io::Result<f64> {
    let cpu = harness.client_cpu;
    let line = format!("taskset --cpu-list {cpu} wrk -t1 -c{CONNECTIONS} -d2s {url}");
    let output = bed.client.run(&line)?;
    let failed = output.contains("Socket errors") || output.contains("Non-2xx");
    let rate = output
        .lines()
        .find_map(|it| it.strip_prefix("Requests/sec:"));
    (rate
        .and_then(|rate| rate.trim().parse().ok())
        .filter(|_| !failed))
    .ok_or_else(|| io::Error::other(format!("wrk said: {output}")))
}
