//! Runs the simulator over a range of seeds, or replays one.

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use shunt_sim::Capture;
use shunt_sim::simulation::{self, Counts};

/// Runs Shunt's TCP against itself over a seeded, unreliable network, in virtual time.
#[derive(Parser)]
#[command(name = "sim", version)]
struct Args {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// Write the frames of a single seed to this file
    #[arg(long, value_name = "FILE", conflicts_with = "count")]
    pcap: Option<PathBuf>,
    /// Print what the first seed stands for, and the counters of all
    #[arg(short, long)]
    verbose: bool,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let mut capture = args.pcap.as_ref().map(|_| Capture::default());
    let mut counts = Counts::new();
    let mut failures = 0u64;
    if args.verbose {
        println!("{}", simulation::describe(args.seed));
    }
    for index in 0..args.count {
        let seed = args.seed.wrapping_add(index);
        if let Err(failure) = simulation::run(seed, &mut counts, capture.as_mut()) {
            println!("{failure}");
            failures += 1;
        }
    }
    if args.verbose {
        counts
            .iter()
            .for_each(|(name, count)| println!("{name} {count}"));
    }
    if let Some((path, capture)) = args.pcap.zip(capture)
        && let Err(error) = File::create(&path)
            .map_err(Into::into)
            .and_then(|file| capture.write(BufWriter::new(file)))
    {
        eprintln!(
            "sim: cannot write {}: {error}; choose another file",
            path.display()
        );
        return ExitCode::FAILURE;
    }
    println!("{failures} of {} seeds failed", args.count);
    ExitCode::from(u8::from(failures > 0))
}
