//! An unmodified nginx under `shunt run`, and what the library adds to a program's other calls.

use std::{env, io};

use shunt_netns::output_of;

use super::throughput::{RATE, closing, measure_rates};
use crate::harness::{Harness, plaintext};
use crate::results::{Findings, Goal};
use crate::servers::{Server, built};

const SERVERS: [Server; 2] = [Server::NGINX_UNDER_RUN, Server::NGINX];
const NAMES: [&str; 2] = [SERVERS[0].name, SERVERS[1].name];

pub fn keep_alive(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    measure_rates(harness, findings, &SERVERS, plaintext)?;
    let measure = "nginx under `shunt run`: requests a second";
    findings.compare(measure, NAMES, RATE, Goal::AtLeast(1.5))
}

pub fn new_connections(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    measure_rates(harness, findings, &SERVERS, closing)?;
    let measure = "nginx under `shunt run`: new connections a second";
    findings.compare(measure, NAMES, RATE, Goal::AtLeast(2.0))
}

pub fn other_descriptors(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const CALLS: [&str; 2] = ["read", "write"];
    const ADDED: &str = "ns more under shunt run";
    for _ in harness.rounds(3) {
        let bed = harness.testbed()?;
        let interface = ["--iface", bed.server.interface()];
        let mut command = bed.server.command("taskset");
        command.args(["--cpu-list", &harness.server_cpu.to_string()]);
        command.arg(built("shunt")?).arg("run").args(interface);
        command
            .arg(env::current_exe()?)
            .args(["peer", "other-descriptors"]);
        command
            .args(interface)
            .args(["--address", &bed.server.ipv4().to_string()]);
        let nanos: [[f64; 2]; 2] = serde_json::from_str(&output_of(&mut command)?)?;
        for (call, [preloaded, plain]) in CALLS.into_iter().zip(nanos) {
            findings.sample(call, "ns", plain);
            findings.sample(call, ADDED, preloaded - plain);
        }
    }
    for call in CALLS {
        let measure = format!("Time that `shunt run` adds to a {call} on another descriptor");
        let added = findings.median(call, ADDED)?;
        findings.target(&measure, added, " ns", Goal::AtMost(20.0));
    }
    Ok(())
}
