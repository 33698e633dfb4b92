//! One axum application on one CPU: in the library's two ways, and on tokio's own sockets.

use std::io;

use super::throughput::{RATE, race};
use crate::lab::{Lab, plaintext};
use crate::results::{Findings, Goal};
use crate::servers::{Program, Server};

const fn example(name: &'static str, arguments: &'static [&'static str]) -> Server {
    Server::new(name, Program::Built("examples/axum", arguments))
}

const FAST: Server = example("start_tokio", &[]);
const PLAIN: Server = example("the plain way", &["--plain"]);
const KERNEL: Server = example("tokio's sockets", &["--kernel"]);

pub fn run(lab: &Lab, findings: &mut Findings) -> io::Result<()> {
    race(lab, findings, &[FAST, PLAIN, KERNEL], plaintext)?;
    [
        ("axum requests a second", FAST, 1.9),
        ("axum in the plain way", PLAIN, 1.0),
    ]
    .into_iter()
    .try_for_each(|(measure, way, least)| {
        findings.compare(measure, [way.name, KERNEL.name], RATE, Goal::AtLeast(least))
    })
}
