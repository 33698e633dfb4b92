//! A projection from a guest's instructions in zero-copy to the cores that would fill a link.

use super::results::Results;
use super::scenarios::instructions::{BARE, BROWSER, INSTRUCTIONS, Load, NEW, ZERO_COPY};
use crate::peers::plain_reply;
use shunt_load::units::{digits, short};

/// Ethernet with its framing, IPv4, and TCP with timestamps.
const OVERHEAD_BYTES: usize = 38 + 20 + 32;
/// An assumption: one a cycle at 3 GHz.
const INSTRUCTIONS_PER_SECOND: f64 = 3e9;

/// Of the direction that fills the link first.
fn wire_bytes(load: &Load, [to_server, to_client]: [usize; 2]) -> f64 {
    let request = load.request().len() + to_server * OVERHEAD_BYTES;
    request.max(plain_reply().len() + to_client * OVERHEAD_BYTES) as f64
}

pub fn markdown(results: &Results) -> Option<String> {
    let mut table = String::from(
        "| Each is | Instructions | 10 GbE | 25 GbE | 100 GbE |\n|---|---|---|---|---|\n",
    );
    for (load, packets) in [(BARE, [1, 1]), (BROWSER, [1, 1]), (NEW, [4, 3])] {
        let findings = results.scenario("instructions")?;
        let instructions = findings.median(&load.on(ZERO_COPY), INSTRUCTIONS).ok()?;
        table += &format!("| {} | {} |", load.name, short(instructions));
        for gigabits in [10.0, 25.0, 100.0] {
            let rate = gigabits * 1e9 / 8.0 / wire_bytes(&load, packets);
            let cores = digits(rate * instructions / INSTRUCTIONS_PER_SECOND);
            table += &format!(" {cores} cores for {} a second |", short(rate));
        }
        table += "\n";
    }
    Some(table)
}
