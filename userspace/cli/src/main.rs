//! The `shunt` command.

// These macros panic once the reader of a pipe has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod capture;
mod config;
mod conns;
mod daemon;
mod demo;
mod doctor;
mod examples;
mod files;
mod launch;
mod lists;
mod logging;
mod run;
mod serve;
mod stats;
mod target;
mod top;

use std::error::Error;
use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use shunt_ipc::inspect::ListName;

/// A kernel-bypass TCP stack on XDP and AF_XDP
#[derive(Parser)]
#[command(name = "shunt", version, after_long_help = examples::SHUNT)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve HTTP on an interface, bypassing the kernel's TCP
    #[command(after_long_help = examples::SERVE)]
    Serve(serve::ServeArgs),
    /// Run a stack that unprivileged services attach to
    #[command(after_long_help = examples::DAEMON)]
    Daemon(daemon::DaemonArgs),
    /// Run an unmodified program, with its TCP on Shunt
    ///
    /// It uses the interface's daemon. If there is none, it starts a private daemon with these
    /// settings, which lasts until the program and all its children have ended.
    #[command(after_long_help = examples::RUN)]
    Run(run::RunArgs),
    /// Check whether this machine is ready to serve on an interface, changing nothing
    #[command(after_long_help = examples::DOCTOR)]
    Doctor(doctor::DoctorArgs),
    /// Print a running service's counters, and its drops by reason
    #[command(after_long_help = examples::STATS)]
    Stats(stats::StatsArgs),
    /// List a running service's connections, like `ss -ti`
    #[command(after_long_help = examples::CONNS)]
    Conns(conns::ConnsArgs),
    /// Watch a running service's rates, round-trip times, workers and drops
    #[command(after_long_help = examples::TOP)]
    Top(top::TopArgs),
    /// Record a running service's frames as pcapng, for tcpdump or Wireshark
    #[command(after_long_help = examples::CAPTURE)]
    Capture(capture::CaptureArgs),
    /// Change or list the sources that a running service drops
    #[command(subcommand, after_long_help = examples::DENY)]
    Deny(lists::Verb),
    /// Change or list the only sources that may reach a running service
    #[command(subcommand, after_long_help = examples::ALLOW)]
    Allow(lists::Verb),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manual(shunt_manual::Args),
    /// Run a server and a client in two temporary network namespaces
    #[command(after_long_help = examples::DEMO)]
    Demo(demo::DemoArgs),
}

fn main() -> ExitCode {
    logging::guess_format();
    let cli = Cli::try_parse().unwrap_or_else(|error| logging::exit_with_usage(&error));
    let outcome: Result<(), Box<dyn Error>> = match cli.command {
        Command::Serve(args) => serve::run(&args),
        Command::Daemon(args) => daemon::run(&args),
        Command::Run(args) => run::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Stats(args) => stats::run(&args),
        Command::Conns(args) => conns::run(args),
        Command::Top(args) => top::run(&args),
        Command::Capture(args) => capture::run(&args),
        Command::Deny(verb) => lists::run(ListName::Deny, verb),
        Command::Allow(verb) => lists::run(ListName::Allow, verb),
        Command::Manual(args) => shunt_manual::run(&args, Cli::command()).map_err(Into::into),
        Command::Demo(args) => demo::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_left(&*error) => ExitCode::SUCCESS,
        Err(error) => {
            logging::report(&*error);
            ExitCode::FAILURE
        }
    }
}

/// As `head` does when it has seen enough.
fn reader_left(error: &(dyn Error + 'static)) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
