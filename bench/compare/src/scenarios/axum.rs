//! One axum application on one CPU: in the library's three ways, and on tokio's own sockets.

use std::io;

use super::throughput::{RATE, measure_rates};
use crate::harness::{Harness, plaintext};
use crate::results::{Findings, Goal};
use crate::servers::{Program, Server};

const fn example(name: &'static str, arguments: &'static [&'static str]) -> Server {
    Server::new(name, Program::Built("examples/axum", arguments))
}

const PER_CORE: Server = example("start_tokio", &[]);
const INSTALLED: Server = example("install", &["--plain"]);
pub(super) const ATTACHED: Server = Server {
    needs_daemon: true,
    ..example("attach", &["--attach"])
};
const KERNEL: Server = example("tokio's sockets", &["--kernel"]);

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    measure_rates(
        harness,
        findings,
        &[PER_CORE, INSTALLED, ATTACHED, KERNEL],
        plaintext,
    )?;
    [
        ("axum requests a second", PER_CORE, 1.9),
        ("axum under install", INSTALLED, 1.7),
        ("axum attached to a daemon", ATTACHED, 1.5),
    ]
    .into_iter()
    .try_for_each(|(measure, way, least)| {
        findings.compare(measure, [way.name, KERNEL.name], RATE, Goal::AtLeast(least))
    })
}
