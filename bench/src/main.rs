//! The `shunt-bench` command.

mod compare;
mod load;
mod peers;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// An HTTP load generator on Shunt's TCP, and Shunt's benchmarks
#[derive(Parser)]
#[command(name = "shunt-bench", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Load an HTTP/1.1 server on another host, bypassing the kernel's TCP
    Load(Box<load::Args>),
    /// Measure Shunt beside other servers, in network namespaces of its own
    Compare(compare::Args),
    /// One of the servers that `compare` starts
    #[command(hide = true)]
    Peer(peers::Args),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manual(shunt_manual::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Load(args) => load::run(&args),
        Command::Compare(args) => compare::run(&args),
        Command::Peer(args) => peers::run(&args),
        Command::Manual(args) => shunt_manual::run(&args, Cli::command()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
