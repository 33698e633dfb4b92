//! Requests like a browser's, with ten header fields.

use std::io;

use shunt_netns::Host;

use super::throughput::RATE;
use crate::harness::{CONNECTIONS, Harness};
use crate::results::{Findings, Goal};
use crate::servers::{Server, http_address};
use shunt_load::{Plan, Url, request};

/// Host comes after these, and makes ten.
pub(super) const HEADERS: [&str; 9] = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",
    "Accept-Language: en-US,en;q=0.5",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Connection: keep-alive",
    "Cookie: session=4f9a1c27d0b84e6fa3c5; theme=dark; consent=1",
    "Upgrade-Insecure-Requests: 1",
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
];

fn plan(server: &Host) -> Plan {
    let address = http_address(server);
    let mut headers = HEADERS.map(String::from).to_vec();
    headers.push(format!("Host: {address}"));
    let request = request(&Url::new(address, "/json"), &headers, false);
    Plan::new(address, request, CONNECTIONS)
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let servers = [Server::SHUNT, Server::NGINX];
    for _ in harness.rounds(9) {
        for server in &servers {
            let trial = harness.trial(server, plan, 0.5)?;
            findings.sample(server.name, RATE, trial.report.requests_per_second);
        }
    }
    // The same goal as for the bare request.
    let (measure, names) = ("Requests like a browser's", servers.map(|it| it.name));
    findings.compare(measure, names, RATE, Goal::AtLeast(2.2))
}
