//! A projection from the measured cost of a request to the cores that would fill a link.

use super::results::Results;
use super::scenarios::{engine, throughput};
use super::servers::Server;
use crate::peers::plain_reply;
use crate::units::{digits, short};

/// Ethernet with its framing, IPv4, and TCP with timestamps.
const OVERHEAD_BYTES: usize = 38 + 20 + 32;

pub fn markdown(results: &Results) -> Option<String> {
    let median = |name, subject, quantity| results.scenario(name)?.median(subject, quantity).ok();
    let engine = median("engine", "request/shunt/1000", engine::TIME)?;
    let veth = 1e9 / median("keepalive", Server::SHUNT.name, throughput::RATE)?;
    let mut table = format!(
        "| Link | Replies a second | Cores at {engine:.0} ns (the engine alone) \
         | Cores at {veth:.0} ns (veth, copy mode) |\n|---|---|---|---|\n"
    );
    for gigabits in [10.0, 25.0, 100.0] {
        let rate = gigabits * 1e9 / 8.0 / (plain_reply().len() + OVERHEAD_BYTES) as f64;
        let [fewest, most] = [engine, veth].map(|nanos| digits(rate * nanos / 1e9));
        table += &format!("| {gigabits} GbE | {} | {fewest} | {most} |\n", short(rate));
    }
    Some(table)
}
