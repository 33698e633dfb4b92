//! Internal to Shunt: `shunt-bench qualify`, which tests and measures each mode of a NIC.
//!
//! The client leads. Over a kernel TCP connection it has the server start one mode after another,
//! checks each from kernel sockets, measures it from a stack of its own, and writes the report.

mod args;
mod busy;
mod client;
mod console;
mod control;
mod exchange;
mod machine;
mod report;
mod server;

use std::io;
use std::process::ExitCode;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use shunt_load::{OutputFile, print};

pub use self::args::Args;
use self::args::Role;
use self::console::Console;
use self::machine::Machine;

pub fn run(args: &Args) -> io::Result<ExitCode> {
    let console = Console::start()?;
    // Before the run, so that a wrong path does not waste it.
    let page = args.html.as_deref().map(OutputFile::prepare).transpose()?;
    // The kernel's server has a descriptor for each connection.
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit)?;

    let machine = Machine::observe(args)?;
    let report = match args.role() {
        Role::Server { client } => server::run(args, client, &machine, &console)?,
        Role::Client { server } => client::run(args, server, machine, &console)?,
    };
    drop(console);

    let public = report.without_addresses()?;
    let printed = match args.json {
        true => print(&(serde_json::to_string_pretty(&public)? + "\n")),
        false => print(&format!("\n{report}")),
    };
    page.map_or(Ok(()), |page| page.replace(public.html().as_bytes()))?;
    printed?;
    Ok(ExitCode::from(u8::from(!report.passed)))
}
