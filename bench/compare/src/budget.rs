//! A projection to the cores that would fill a link: the worker's time on the memory link, plus the
//! kernel's instructions in a guest.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use shunt_load::units::{digits, short};

use super::results::{Findings, Results};
use super::scenarios::instructions::{BARE, BROWSER, IN_KERNEL, Load, NEW, ZERO_COPY};
use super::scenarios::memory_link::{NANOSECONDS, SHUNT, Workload};
use crate::peers::plain_reply;

/// Ethernet with its framing, IPv4, and TCP with timestamps.
const OVERHEAD_BYTES: usize = 38 + 20 + 32;
/// An assumption: one a cycle at 3 GHz.
const INSTRUCTIONS_PER_NANOSECOND: f64 = 3.0;

#[derive(clap::Args)]
pub struct BudgetArgs {
    /// A results.json with the memory-link scenario
    link: PathBuf,
    /// A results.json with the instructions scenario
    guest: PathBuf,
}

pub fn print_budget(args: &BudgetArgs) -> io::Result<()> {
    let link = read(&args.link, "memory-link")?;
    let table = markdown(&link, &read(&args.guest, "instructions")?)?;
    io::stdout().write_all(table.as_bytes())
}

fn read(path: &Path, scenario: &str) -> io::Result<Findings> {
    let unusable = |cause: &dyn std::fmt::Display| {
        let path = path.display();
        io::Error::other(format!(
            "cannot use {path}: {cause}: run the {scenario} scenario"
        ))
    };
    let json = std::fs::read(path).map_err(|error| unusable(&error))?;
    let results: Results = serde_json::from_slice(&json).map_err(|error| unusable(&error))?;
    let mut scenarios = results.scenarios.into_iter();
    (scenarios.find(|findings| findings.name == scenario))
        .ok_or_else(|| unusable(&"figures are missing"))
}

/// Of the direction that fills the link first.
fn wire_bytes(load: &Load, [to_server, to_client]: [usize; 2]) -> f64 {
    let request = load.request().len() + to_server * OVERHEAD_BYTES;
    request.max(plain_reply().len() + to_client * OVERHEAD_BYTES) as f64
}

fn markdown(link: &Findings, guest: &Findings) -> io::Result<String> {
    let mut table = String::from(
        "| Each is | Worker | Driver | 10 GbE | 25 GbE | 100 GbE |\n|---|---|---|---|---|---|\n",
    );
    for (load, workload, packets) in [
        (BARE, Workload::KeepAlive, [1, 1]),
        (BROWSER, Workload::Browser, [1, 1]),
        (NEW, Workload::NewConnections, [4, 3]),
    ] {
        let worker = link.median(&workload.on(SHUNT), NANOSECONDS)?;
        let driver = guest.median(&load.on(ZERO_COPY), IN_KERNEL)? / INSTRUCTIONS_PER_NANOSECOND;
        table += &format!("| {} | {worker:.0} ns | {driver:.0} ns |", load.name);
        for gigabits in [10.0, 25.0, 100.0] {
            let rate = gigabits * 1e9 / 8.0 / wire_bytes(&load, packets);
            let cores = digits(rate * (worker + driver) / 1e9);
            table += &format!(" {cores} cores for {} a second |", short(rate));
        }
        table += "\n";
    }
    Ok(table)
}

#[test]
fn the_cores_follow_from_the_workers_time_and_the_drivers_instructions() {
    let [mut link, mut guest] = ["link", "guest"].map(|name| Findings::new(name, "", false));
    for workload in [
        Workload::KeepAlive,
        Workload::Browser,
        Workload::NewConnections,
    ] {
        link.sample(&workload.on(SHUNT), NANOSECONDS, 200.0);
    }
    assert!(markdown(&link, &guest).is_err());
    for load in [BARE, BROWSER, NEW] {
        guest.sample(&load.on(ZERO_COPY), IN_KERNEL, 900.0);
    }
    // A reply takes 220 bytes of the wire.
    let row = "| a bare request | 200 ns | 300 ns | 2.84 cores for 5.68M a second |";
    assert!(markdown(&link, &guest).unwrap().contains(row));
}
