//! Requests a second in a closed loop.

use std::io;

use shunt_netns::Host;

use super::stateless;
use crate::harness::{CONNECTIONS, Harness, plaintext};
use crate::peers::plain_reply;
use crate::results::{Findings, Goal};
use crate::servers::http_address;
use crate::servers::{Program, Server};
use shunt_load::{Plan, Url, request};

pub const RATE: &str = "requests/s";
const STATELESS_RATE: &str = "requests/s from a stateless client";

const SHUNT: &str = Server::SHUNT.name;
const ALL: [Server; 5] = [
    Server::SHUNT,
    Server::REFLECTOR,
    Server::IO_URING,
    Server::EPOLL,
    Server::NGINX,
];

pub(super) fn measure_rates(
    harness: &Harness,
    findings: &mut Findings,
    servers: &[Server],
    plan: fn(&Host) -> Plan,
) -> io::Result<()> {
    let mut failure = Ok(());
    // Many short rounds give a steadier median than a few long ones where a machine's speed drifts.
    for _ in harness.rounds(9) {
        for server in servers {
            // A peer that cannot run here, as io_uring in many containers, leaves the others' figures.
            let trial = match harness.trial(server, plan, 0.5) {
                Ok(trial) => trial,
                Err(error) => {
                    failure = Err(error);
                    continue;
                }
            };
            let (report, name) = (&trial.report, server.name);
            let packets = report.sent.packets_per_second + report.received.packets_per_second;
            let cpu = trial.cpu_micros_per_request;
            findings.sample(name, RATE, report.requests_per_second);
            findings.sample(name, "µs of CPU a request, both cores", cpu);
            findings.sample(
                name,
                "packets a request",
                packets / report.requests_per_second,
            );
        }
    }
    failure
}

fn ratio_to(peer: Server) -> String {
    format!("x {}", peer.name)
}

/// Shunt and the reflector baseline under a client that does not limit them.
fn measure_with_stateless_client(
    harness: &Harness,
    findings: &mut Findings,
    closes: bool,
) -> io::Result<()> {
    for _ in harness.rounds(15) {
        let mut rate_of = |server: Server| {
            let bed = harness.testbed()?;
            let _running = harness.start(&server, &bed)?;
            let rate = harness.as_client(&bed, || {
                stateless::rate(&bed, closes, harness.seconds(0.25))
            })?;
            findings.sample(server.name, STATELESS_RATE, rate);
            io::Result::Ok(rate)
        };
        let ratio = rate_of(Server::SHUNT)? / rate_of(Server::REFLECTOR)?;
        findings.sample(SHUNT, &ratio_to(Server::REFLECTOR), ratio);
    }
    Ok(())
}

/// Shunt must reach these multiples of these servers' rates.
fn require(findings: &mut Findings, measure: &str, goals: [(Server, f64); 2]) -> io::Result<()> {
    goals.into_iter().try_for_each(|(peer, least)| {
        let goal = Goal::AtLeast(least);
        if peer.name != Server::REFLECTOR.name {
            return findings.compare(measure, [SHUNT, peer.name], RATE, goal);
        }
        // The two differ by less than one round does from the next, so each round has its own ratio.
        let unit = ratio_to(peer);
        findings.target(measure, findings.median(SHUNT, &unit)?, &unit, goal);
        Ok(())
    })
}

pub fn keep_alive(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let measured = measure_rates(harness, findings, &ALL, plaintext);
    measure_with_stateless_client(harness, findings, false)?;
    let goals = [(Server::REFLECTOR, 0.85), (Server::NGINX, 2.2)];
    measured.and(require(findings, "Keep-alive requests a second", goals))
}

/// A new connection for each request.
pub(super) fn closing(server: &Host) -> Plan {
    Plan {
        request: request(&Url::new(http_address(server), "/plaintext"), &[], true),
        close: true,
        ..plaintext(server)
    }
}

pub fn new_connections(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let measured = measure_rates(harness, findings, &ALL, closing);
    measure_with_stateless_client(harness, findings, true)?;
    let goals = [(Server::REFLECTOR, 0.95), (Server::NGINX, 3.0)];
    measured.and(require(findings, "New connections a second", goals))
}

pub fn pipelined(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let measured = measure_rates(harness, findings, &ALL, |server| Plan {
        pipeline: 16,
        ..plaintext(server)
    });
    let best_minimal = match findings.ratio([Server::IO_URING.name, Server::EPOLL.name], RATE) {
        Ok(1.0..) => Server::IO_URING,
        _ => Server::EPOLL,
    };
    let goals = [(Server::NGINX, 4.0), (best_minimal, 1.0)];
    measured.and(require(findings, "Pipelined 16 deep", goals))
}

pub fn echo(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let servers = [
        Server::new("the tokio API", Program::Built("examples/async_echo", &[])),
        Server::new("the Handler API", Program::Built("examples/echo", &[])),
    ];
    // The message is an HTTP reply, so the generator can check what comes back.
    let plan = |server: &Host| Plan::new(http_address(server), plain_reply(), CONNECTIONS);
    measure_rates(harness, findings, &servers, plan)?;
    let names = servers.map(|server| server.name);
    findings.compare("Async echo", names, RATE, Goal::AtLeast(0.85))
}
