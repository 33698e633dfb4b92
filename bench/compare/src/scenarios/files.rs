//! `shunt serve --root` against nginx with sendfile and `open_file_cache`.

use std::io;

use shunt_load::{Plan, Url, request};
use shunt_netns::Host;

use crate::harness::{CONNECTIONS, Harness};
use crate::results::{Findings, Goal};
use crate::servers::{Server, http_address};

const SIZES: &[usize] = &[1000, 16_000];

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let servers = [Server::SHUNT, Server::NGINX].map(|server| Server {
        file_sizes: SIZES,
        ..server
    });
    for size in SIZES {
        let plan = |server: &Host| {
            let address = http_address(server);
            let url = Url::new(address, &format!("/files/{size}"));
            Plan::new(address, request(&url, &[], false), CONNECTIONS)
        };
        let rate = format!("requests/s for {} kB", size / 1000);
        for _ in harness.rounds(9) {
            for server in &servers {
                let trial = harness.trial(server, plan, 0.5)?;
                findings.sample(server.name, &rate, trial.report.requests_per_second);
            }
        }
        let measure = format!("Requests for a {} kB file", size / 1000);
        let names = servers.map(|server| server.name);
        findings.compare(&measure, names, &rate, Goal::AtLeast(2.0))?;
    }
    Ok(())
}
