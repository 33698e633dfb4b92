//! The `shunt-bench` command.

// These macros panic once the reader of a pipe has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use shunt_compare::peers;

const EXAMPLE: &str = "\
Example:
  # Load a server on another host for ten seconds
  sudo shunt-bench load http://192.0.2.1/plaintext --iface eth0 -c 200 -d 10s";

const LOAD_EXAMPLE: &str = "\
Example:
  # As many requests as 200 connections get answered
  sudo shunt-bench load http://192.0.2.1/plaintext --iface eth0 -c 200 -d 10s
  # Uploads over TLS, without checking the certificate
  sudo shunt-bench load https://192.0.2.1/echo --iface eth0 -k -m PUT --body-file a.bin
  # The highest rate of a mix that keeps p99 within 5 ms, and a page with charts
  sudo shunt-bench load http://192.0.2.1 --iface eth0 --requests mix.txt \\
      --rate 20k..200k --steps 10 --max-p99 5ms --html report.html";

const COMPARE_EXAMPLE: &str = "\
Example:
  # One short round of two scenarios
  sudo shunt-bench compare --quick --only keepalive,pipelined --out results";

/// An HTTP load generator on Shunt's TCP, and Shunt's benchmarks
#[derive(Parser)]
#[command(name = "shunt-bench", version, after_long_help = EXAMPLE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Load an HTTP/1.1 server on another host, bypassing the kernel's TCP
    #[command(after_long_help = LOAD_EXAMPLE)]
    Load(Box<shunt_load::Args>),
    /// Compare Shunt with other servers, in temporary network namespaces
    #[command(after_long_help = COMPARE_EXAMPLE)]
    Compare(shunt_compare::Args),
    /// One of the servers that `compare` starts
    #[command(hide = true)]
    Peer(peers::Args),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manual(shunt_manual::Args),
}

fn main() -> ExitCode {
    let succeeded = |()| ExitCode::SUCCESS;
    let outcome = match Cli::parse().command {
        Command::Load(args) => shunt_load::run(&args),
        Command::Compare(args) => shunt_compare::run(&args).map(succeeded),
        Command::Peer(args) => peers::run(&args).map(succeeded),
        Command::Manual(args) => shunt_manual::run(&args, Cli::command()).map(succeeded),
    };
    outcome.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        ExitCode::FAILURE
    })
}
