//! The same socket calls with and without `shunt run`, whose results must be the same.
//!
//! The calls are in the C program in `differential/`. `RANDOM_SEEDS=500..900` chooses other random
//! sequences.

use std::env;

use crate::support::site::{Outcome, Site};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs/differential");

/// What a group of scenarios prints. The program is in the folder of `calls`.
fn output(site: &Site, calls: &Site, prefix: &str, group: &str) -> Outcome<String> {
    let seeds = env::var("RANDOM_SEEDS").unwrap_or_else(|_| "0..64".into());
    let (first, end) = seeds.split_once("..").ok_or("RANDOM_SEEDS is FIRST..END")?;
    let (server, client) = (&site.bed.server, &site.bed.client);
    let addresses = [server.addresses(), client.addresses()].concat();
    let addresses = Vec::from_iter(addresses.iter().map(ToString::to_string)).join(" ");
    let (program, peer) = (calls.path("calls"), client.path());
    let program = program.display();
    let line = format!("{prefix} {program} {group} {peer} {addresses} {first} {end} 2>&1");
    Ok(site.run(&line)?)
}

/// Shows the first difference, and what led to it since the start of its scenario or sequence.
fn assert_same(on_linux: &str, on_shunt: &str) {
    let (mut before, mut ours) = (Vec::new(), on_shunt.lines());
    for expected in on_linux.lines() {
        if expected.starts_with("== ") || expected.starts_with("seed ") {
            before.clear();
        }
        assert_eq!(ours.next(), Some(expected), "after:\n{}", before.join("\n"));
        before.push(expected);
    }
    assert_eq!(ours.next(), None);
}

#[test]
fn calls_have_the_results_that_they_have_on_linux() -> Outcome {
    let (linux, shunt) = (Site::new()?, Site::new()?);
    // The C library's checking functions are called only if the program is optimised.
    let flags = "-O1 -D_FORTIFY_SOURCE=2 -Wall -Werror -pthread";
    linux.run(&format!("umask 22; cc {flags} '{SOURCES}'/*.c -o calls"))?;
    // On Linux the ACK of a FIN is an edge for epoll, so it must not wait for the peer's timer.
    let (server, client) = (linux.bed.server.ipv4(), &linux.bed.client);
    let device = client.interface();
    client.run(&format!("ip route add {server} dev {device} quickack 1"))?;
    let _daemon = shunt.start_daemon("")?;
    for group in ["streams", "waiting", "processes", "random", "relays"] {
        let expected = output(&linux, &linux, "", group)?;
        let begun = expected.lines().filter(|it| it.starts_with("== ")).count();
        let finished = expected.matches("done\nstatus 0\n").count();
        assert!(finished > 0 && begun == finished, "{expected}");
        assert_same(&expected, &output(&shunt, &linux, "$RUN", group)?);
        // The kernel opens no connection but a relay's or a local one, of which it has both ends.
        let counter = |name| shunt.bed.server.kernel_counter(name);
        let (accepted, begun) = (counter("TcpPassiveOpens")?, counter("TcpActiveOpens")?);
        assert_eq!(accepted, begun, "{group}");
        assert_eq!(accepted > 0, group == "relays", "{group}: {accepted}");
    }
    Ok(())
}
