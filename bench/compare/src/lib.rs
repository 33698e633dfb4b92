//! Internal to Shunt: `shunt-bench compare`, which runs every benchmark that has a target, unattended.

// These macros panic once the reader of a pipe has gone.
#![deny(clippy::print_stdout, clippy::print_stderr)]

/// A line on standard error, if anyone still reads it.
macro_rules! progress {
    ($($words:tt)*) => {
        drop(std::io::Write::write_fmt(&mut std::io::stderr(), format_args!("{}\n", format_args!($($words)*))))
    };
}

mod budget;
mod charts;
mod harness;
pub mod peers;
mod results;
mod scenarios;
mod servers;
mod stats;
mod svg;
mod table;
mod xsk;

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fs, io};

use clap::builder::PossibleValuesParser;

pub use self::budget::{BudgetArgs, print_budget};
use self::harness::Harness;
use self::results::{Findings, Results};
pub use self::scenarios::instructions;
use self::scenarios::{SCENARIOS, Scenario};
pub use self::servers::NGINX_CONFIGURATION;

#[derive(clap::Args)]
pub struct Args {
    /// Run only these scenarios
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = scenario_names())]
    only: Vec<String>,

    /// One short round of each, for tuning. The figures are rough, and are marked so
    #[arg(long)]
    quick: bool,

    /// Keep the directory's earlier results for the scenarios that are not run
    #[arg(long)]
    update: bool,

    /// Where to write results.json, results.md and the charts
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
}

fn scenario_names() -> PossibleValuesParser {
    PossibleValuesParser::new(SCENARIOS.iter().map(|scenario| scenario.name))
}

pub fn run(args: &Args) -> io::Result<()> {
    let harness = Harness::new(args.quick)?;
    let in_directory = |error: io::Error| {
        let message = format!("cannot use {}: {error}: check --out", args.out.display());
        io::Error::new(error.kind(), message)
    };
    let mut results = Results::new();
    if args.update {
        let earlier = fs::read(args.out.join("results.json")).map_err(in_directory)?;
        results.keep_from(&earlier)?;
    }
    fs::create_dir_all(&args.out).map_err(in_directory)?;

    let is_chosen = |scenario: &&Scenario| match &args.only[..] {
        [] => scenario.by_default,
        only => only.iter().any(|name| name == scenario.name),
    };
    let order: Vec<_> = SCENARIOS.iter().map(|scenario| scenario.name).collect();
    let mut failed = Vec::new();
    for scenario in SCENARIOS.iter().filter(is_chosen) {
        let findings = run_scenario(scenario, &harness);
        failed.extend(findings.error.is_some().then_some(scenario.name));
        results.replace(findings, &order);
        // After each one, so that an interrupted run keeps what it has.
        write_files(&results, &args.out).map_err(in_directory)?;
    }
    // The files have the results too, so a reader that has gone is no failure.
    let _ = writeln!(std::io::stdout(), "{}", table::markdown(&results));
    progress!("The table, JSON and charts are in {}", args.out.display());
    if failed.is_empty() {
        return Ok(());
    }
    let names = failed.join(",");
    Err(io::Error::other(format!(
        "some scenarios failed: see why above, then run again with --update --only {names}"
    )))
}

fn run_scenario(scenario: &Scenario, harness: &Harness) -> Findings {
    progress!("{}: {}", scenario.name, scenario.title);
    let start = Instant::now();
    let mut findings = Findings::new(scenario.name, scenario.title, harness.quick);
    let outcome = catch_unwind(AssertUnwindSafe(|| (scenario.run)(harness, &mut findings)));
    if let Err(error) = outcome.unwrap_or_else(|_| Err(io::Error::other("it panicked"))) {
        progress!("  failed: {error}");
        findings.error = Some(error.to_string());
    }
    findings.seconds = start.elapsed().as_secs_f64();
    progress!("  took {:.0} s", findings.seconds);
    findings
}

fn write_files(results: &Results, directory: &Path) -> io::Result<()> {
    let json = serde_json::to_string_pretty(results)? + "\n";
    for (name, contents) in [
        ("results.json", Some(json)),
        ("results.md", Some(table::markdown(results))),
        ("throughput.svg", charts::throughput(results)),
        ("latency.svg", charts::latency(results)),
    ] {
        let path = directory.join(name);
        match contents {
            Some(contents) => fs::write(path, contents)?,
            // A file of an earlier run would pass for this one's.
            None if path.exists() => fs::remove_file(path)?,
            None => {}
        }
    }
    Ok(())
}
