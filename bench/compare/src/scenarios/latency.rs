//! Latency: of one connection, and at fixed rates.

use std::io;

use crate::harness::{Harness, plaintext};
use crate::results::{Findings, Goal};
use crate::servers::Server;
use crate::servers::http_address;
use shunt_load::Plan;

pub const SERVERS: [Server; 2] = [Server::SHUNT, Server::NGINX];
/// In percent of nginx's peak rate.
pub const LOADS: [u32; 7] = [10, 25, HALF, 75, 90, 150, 200];
const HALF: u32 = 50;

pub const OFFERED: &str = "requests/s offered";
pub const ACHIEVED: &str = "requests/s";
pub const P50: &str = "median, µs";
pub const P99: &str = "p99, µs";

pub fn subject(server: &Server, load: u32) -> String {
    format!("{} at {load}%", server.name)
}

pub fn round_trip(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    for _ in harness.rounds(7) {
        for server in [Server::SHUNT, Server::REFLECTOR, Server::NGINX] {
            let bed = harness.testbed()?;
            let _running = harness.start(&server, &bed)?;
            let (cpu, address) = (harness.client_cpu, http_address(&bed.server));
            let output = bed.client.run(&format!(
                "taskset --cpu-list {cpu} wrk -t1 -c1 -d1s --latency http://{address}/plaintext"
            ))?;
            let median = wrk_median(&output);
            let median = median.ok_or_else(|| io::Error::other(format!("wrk said: {output}")))?;
            findings.sample(server.name, P50, median);
        }
    }
    let names = SERVERS.map(|server| server.name);
    findings.compare("Median round trip", names, P50, Goal::AtMost(0.5))
}

/// In microseconds, from a run in which nothing failed.
fn wrk_median(output: &str) -> Option<f64> {
    if output.contains("Socket errors") || output.contains("Non-2xx") {
        return None;
    }
    let time = (output.lines()).find_map(|line| line.trim().strip_prefix("50%"))?;
    let in_unit = |(unit, scale): (&str, f64)| {
        Some(time.trim().strip_suffix(unit)?.parse::<f64>().ok()? * scale)
    };
    let micros = [("us", 1.0), ("ms", 1e3), ("s", 1e6)]
        .into_iter()
        .find_map(in_unit);
    micros.filter(|micros| *micros > 0.0)
}

pub fn under_load(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const PEAK: &str = "nginx at its peak";
    for _ in harness.rounds(3) {
        let trial = harness.trial(&Server::NGINX, plaintext, 1.0)?;
        findings.sample(PEAK, ACHIEVED, trial.report.requests_per_second);
    }
    let peak = findings.median(PEAK, ACHIEVED)?;
    for round in harness.rounds(7) {
        // The point that has a target gets more rounds than those that only draw the curve.
        let loads = LOADS.into_iter().filter(|load| round < 3 || *load == HALF);
        for load in loads {
            let rate = peak * f64::from(load) / 100.0;
            let plan = |server: &_| Plan {
                rate: Some(rate),
                ..plaintext(server)
            };
            for server in &SERVERS {
                if load > 100 && server.name == Server::NGINX.name {
                    continue;
                }
                let (report, subject) = (
                    harness.trial(server, plan, 1.0)?.report,
                    subject(server, load),
                );
                findings.sample(&subject, ACHIEVED, report.requests_per_second);
                findings.sample(&subject, OFFERED, rate);
                findings.sample(&subject, P50, report.latency_microseconds.p50);
                findings.sample(&subject, P99, report.latency_microseconds.p99);
            }
        }
    }
    let [ours, theirs] = SERVERS.map(|server| subject(&server, HALF));
    let ratio = findings.ratio([&ours, &theirs], P99)?;
    let measure = "p99 at half of nginx's peak rate";
    findings.target(measure, ratio, "x nginx", Goal::Below(1.0));
    Ok(())
}
