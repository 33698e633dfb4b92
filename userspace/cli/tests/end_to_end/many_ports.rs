//! A server with thousands of listening ports.

use std::net::SocketAddr;

use shunt_testbed::{Process, Testbed};

use crate::support::http::{connect, greet};
use crate::support::server::*;

#[test]
fn two_thousand_ports_are_served_and_handed_over_from_the_usual_limit_on_descriptors() -> Outcome {
    let bed = Testbed::builder().queues(2).build()?;
    let ports = Vec::from_iter(
        (0..2000)
            .rev()
            .map(|index| (10_000 + 2 * index).to_string()),
    );
    let flags = format!("--replace --listen {}", ports.join(","));
    let start = || -> Outcome<Process> {
        let server = Process::spawn(serve_command(&bed, "prlimit --nofile=1024:", &flags))?;
        server.wait_for_line("ready: ", TIMEOUT)?;
        Ok(server)
    };
    let (mut old, mut server) = (start()?, start()?);
    assert!(old.wait(TIMEOUT)?.success());
    for ip in bed.server.addresses() {
        for port in [10_000, 12_000, 13_998] {
            greet(&bed.client, SocketAddr::new(ip, port))?;
            greet(&bed.server, SocketAddr::new(ip, port))?;
        }
        assert!(connect(&bed.client, SocketAddr::new(ip, 12_001)).is_err());
    }
    server.signal(libc::SIGTERM)?;
    assert!(server.wait(TIMEOUT)?.success());
    Ok(())
}
