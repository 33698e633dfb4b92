//! The benchmarks with no kernel in the way. They are a program of their own, `benches/engine`,
//! because smoltcp is only a development dependency.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::{fs, io};

use shunt_netns::output_of;
use tempfile::NamedTempFile;

use crate::harness::Harness;
use crate::results::{Findings, Goal};
use crate::servers::built;

const TIME: &str = "ns each";
const INSTRUCTIONS: &str = "instructions";

/// A measure, then the time that is divided, the time that it is divided by, the unit and the goal.
#[rustfmt::skip]
const RATIOS: [(&str, [&str; 2], &str, Goal); 6] = [
    ("Engine's rate, 1 connection",
        ["request/smoltcp/1", "request/shunt/1"], "x smoltcp", Goal::AtLeast(1.5)),
    ("Engine's rate, 1,000 connections",
        ["request/smoltcp/1000", "request/shunt/1000"], "x smoltcp", Goal::AtLeast(10.0)),
    ("Engine's time a request, 100,000 connections",
        ["request/shunt/100000", "request/shunt/1000"], "x that with 1,000", Goal::AtMost(2.0)),
    ("Engine's time a request, 1,000,000 connections",
        ["request/shunt/1000000", "request/shunt/1000"], "x that with 1,000", Goal::AtMost(3.0)),
    ("Engine's rate on two threads",
        ["threads/1", "threads/2"], "x one thread", Goal::AtLeast(1.8)),
    ("Checksum's rate, 1,460 bytes",
        ["checksum/scalar/1460", "checksum/shunt/1460"], "x a scalar loop", Goal::AtLeast(3.0)),
];

pub fn run(_: &Harness, findings: &mut Findings) -> io::Result<()> {
    let file = NamedTempFile::new()?;
    output_of(Command::new(program()?).arg("save").arg(file.path()))?;
    let figures: BTreeMap<String, Vec<f64>> = serde_json::from_slice(&fs::read(file.path())?)?;
    for (name, samples) in &figures {
        let (subject, quantity) = match name.strip_prefix("instructions/") {
            Some(rest) => (format!("request/{rest}"), INSTRUCTIONS),
            None => (name.clone(), TIME),
        };
        for sample in samples {
            findings.sample(&subject, quantity, *sample);
        }
    }
    for (measure, subjects, unit, goal) in RATIOS {
        findings.target(measure, findings.ratio(subjects, TIME)?, unit, goal);
    }
    // A cost that grew in step with the size would give ten.
    for pattern in figures
        .keys()
        .filter_map(|name| name.strip_suffix("/usual"))
    {
        let [tenfold, usual] = ["tenfold", "usual"].map(|size| format!("{pattern}/{size}"));
        let ratio = findings.ratio([&tenfold, &usual], TIME)?;
        let measure = format!("Time a packet at ten times the size, {pattern}");
        findings.target(&measure, ratio, "x the usual", Goal::AtMost(3.0));
    }
    let count = findings.median("request/shunt/1", INSTRUCTIONS)?;
    let measure = "Engine's instructions for a request and its reply";
    findings.target(measure, count, "", Goal::AtMost(1000.0));
    Ok(())
}

/// Cargo names a benchmark with a hash, so this takes the one that was built last.
fn program() -> io::Result<PathBuf> {
    let candidates = fs::read_dir(built("deps")?)?.flatten().filter_map(|entry| {
        let metadata = entry.metadata().ok()?;
        let is_program = metadata.permissions().mode() & 0o100 != 0;
        let is_ours = entry.file_name().to_str()?.starts_with("engine-");
        (is_program && is_ours).then_some((metadata.modified().ok()?, entry.path()))
    });
    let newest = candidates.max().map(|(_, path)| path);
    newest.ok_or(io::Error::other(
        "benches/engine is not built: run `make bench`",
    ))
}
