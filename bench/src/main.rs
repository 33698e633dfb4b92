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
  # A million requests over HTTP/2, of which at most 0.1% may fail
  sudo shunt-bench load https://a.example/ --iface eth0 --http2 --streams 10 -n 1M --max-errors 0.1%
  # The highest rate of a mix that keeps p99 within 5 ms, and a page with charts
  sudo shunt-bench load http://192.0.2.1 --iface eth0 --requests mix.txt \\
      --rate 20k..200k --steps 10 --max-p99 5ms --html report.html";

const MERGE_EXAMPLE: &str = "\
Example:
  # The reports of two machines that had the same --start-at, as one page
  shunt-bench merge a.json b.json --max-errors 0.5% --html both.html";

const DIFF_EXAMPLE: &str = "\
Example:
  # Exit with status 3 if the new release is clearly slower
  shunt-bench diff old.json new.json --max-rate-drop 5% --max-p99-rise 20%";

const QUALIFY_EXAMPLE: &str = "\
Example:
  # On the machine whose NIC is tested, which is 192.0.2.1
  sudo shunt-bench qualify --iface eth0 --client 192.0.2.2
  # On the other machine, which is 192.0.2.2
  sudo shunt-bench qualify --iface eth0 --server 192.0.2.1 --html report.html";

const COMPARE_EXAMPLE: &str = "\
Example:
  # One short round of two scenarios
  sudo shunt-bench compare --quick --only keepalive,pipelined --out results";

/// A load generator on Shunt's TCP, and Shunt's benchmarks
#[derive(Parser)]
#[command(name = "shunt-bench", version, after_long_help = EXAMPLE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Load an HTTP/1.1, HTTP/2 or TCP server on another host, bypassing the kernel's TCP
    #[command(after_long_help = LOAD_EXAMPLE)]
    Load(Box<shunt_load::Args>),
    /// Combine the JSON reports of machines that made load together
    #[command(after_long_help = MERGE_EXAMPLE)]
    Merge(shunt_load::MergeArgs),
    /// Show what changed between the JSON reports of two runs
    #[command(after_long_help = DIFF_EXAMPLE)]
    Diff(shunt_load::DiffArgs),
    /// Find out whether Shunt works on a NIC, and how fast, with a second machine
    #[command(after_long_help = QUALIFY_EXAMPLE)]
    Qualify(shunt_qualify::Args),
    /// Compare Shunt with other servers, in temporary network namespaces
    #[command(after_long_help = COMPARE_EXAMPLE)]
    Compare(shunt_compare::Args),
    /// One of the servers that `compare` starts
    #[command(hide = true)]
    Peer(peers::PeerArgs),
    /// Project the cores that would fill a link, for the manual
    #[command(hide = true)]
    Budget(shunt_compare::BudgetArgs),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manual(shunt_manual::Args),
}

fn main() -> ExitCode {
    let succeeded = |()| ExitCode::SUCCESS;
    let outcome = match Cli::parse().command {
        Command::Load(args) => shunt_load::run(&args),
        Command::Merge(args) => shunt_load::merge(&args),
        Command::Diff(args) => shunt_load::diff(&args),
        Command::Qualify(args) => shunt_qualify::run(&args),
        Command::Compare(args) => shunt_compare::run(&args).map(succeeded),
        Command::Peer(args) => peers::run(&args).map(succeeded),
        Command::Budget(args) => shunt_compare::print_budget(&args).map(succeeded),
        Command::Manual(args) => shunt_manual::run(&args, Cli::command()).map(succeeded),
    };
    outcome.unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "error: {error}");
        ExitCode::FAILURE
    })
}
