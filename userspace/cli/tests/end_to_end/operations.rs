//! Configuring, inspecting and stopping a server.

mod capture;
mod configuration;
mod daemon;
mod doctor;
mod fleet;
mod inspection;
mod library;
mod lists;
mod metrics;
mod nic;
mod offload;
mod released;
mod replacement;
mod service;
mod trust;

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, fs, process, thread};

use serde_json::Value;
use shunt_testbed::{Host, Testbed, output_of};

use crate::support::server::{Outcome, SHUNT};

/// One of the commands that take `--iface`, on `host`.
fn shunt(host: &Host, line: &str) -> Command {
    let mut command = host.command(SHUNT);
    command
        .args(line.split_whitespace())
        .args(["--iface", host.interface()]);
    command
}

fn json(host: &Host, line: &str) -> Outcome<Value> {
    Ok(serde_json::from_str(&output_of(
        shunt(host, line).arg("--json"),
    )?)?)
}

/// A figure such as `tcp/connections`, summed over the workers.
pub fn total(host: &Host, figure: &str) -> Outcome<u64> {
    let value = json(host, "stats")?["total"]
        .pointer(&format!("/{figure}"))
        .and_then(Value::as_u64);
    Ok(value.ok_or(format!("there is no figure {figure}"))?)
}

/// Set in a process that runs a test's other party.
const ROLE: &str = "TEST_ROLE";

/// Runs the calling test again on the server's host, through `wrapper`, with [`ROLE`] set.
fn role_command(bed: &Testbed, wrapper: &str, role: &str) -> Outcome<Command> {
    let mut command = bed.server.command_line(&format!("env {wrapper}"));
    command.arg(env::current_exe()?).env(ROLE, role);
    command.args([
        "--exact",
        "--nocapture",
        thread::current().name().ok_or("no test's thread")?,
    ]);
    Ok(command)
}

/// A path whose file is removed afterwards.
struct Scratch(PathBuf);

impl Scratch {
    fn new() -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        Self(env::temp_dir().join(format!("shunt-test-{}-{number}", process::id())))
    }
}

impl std::fmt::Display for Scratch {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.display().fmt(formatter)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
