//! Prints the course of bulk transfers through a bottleneck.

use std::io::{self, Write};
use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};
use shunt_sim::simulation::bulk::{Bottleneck, Transfers};
use shunt_tcp::{Congestion, Status};

#[derive(Clone, Copy, ValueEnum)]
enum Algorithm {
    Cubic,
    NewReno,
    Bbr,
}

/// Traces Shunt's congestion control through a bottleneck, in virtual time.
///
/// Each line shows the first flow. Rates are in Mbit/s, and sizes in segments.
#[derive(Parser)]
#[command(name = "trace", version)]
struct Args {
    /// A flow for each
    #[arg(required = true, num_args = 1..=64)]
    algorithms: Vec<Algorithm>,
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(1..=10_000))]
    megabits: u64,
    /// The round trip in milliseconds
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=10_000))]
    rtt: u64,
    /// Frames lost in a thousand, each way
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=1000))]
    loss: u32,
    /// The queue, in round trips
    #[arg(long, default_value_t = 1.0)]
    queue: f64,
    /// Mark packets when the queue is a third full
    #[arg(long)]
    ecn: bool,
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Round trips for each line
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=1000))]
    every: u64,
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

fn main() -> io::Result<()> {
    match trace(&Args::parse()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

fn trace(args: &Args) -> io::Result<()> {
    let path = Bottleneck {
        megabits: args.megabits,
        round_trip: Duration::from_millis(args.rtt),
        queue: args.queue,
        lost_in_a_thousand: args.loss,
        ecn: args.ecn,
        seed: args.seed,
    };
    let algorithms = args.algorithms.iter().map(|algorithm| match algorithm {
        Algorithm::Cubic => Congestion::Cubic,
        Algorithm::NewReno => Congestion::NewReno,
        Algorithm::Bbr => Congestion::Bbr,
    });
    let mut transfers = Transfers::start(path, &algorithms.collect::<Vec<_>>());
    let step = args.rtt * args.every;
    let lines = (args.seconds * 1000).div_ceil(step);
    let (mut goodputs, mut delay) = (vec![0.0; args.algorithms.len()], 0.0);
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "    ms goodput queue_ms  cwnd resent state          max_bw     bw longterm shortterm"
    )?;
    for line in 1..=lines {
        let interval = transfers.run_for(Duration::from_millis(step));
        let queued = interval.queueing_delay.as_secs_f64() * 1e3;
        let status = describe(&transfers.status(0));
        writeln!(
            out,
            "{:6} {:7.1} {queued:8.1} {status}",
            line * step,
            interval.megabits[0]
        )?;
        delay += queued / lines as f64;
        for (mean, megabits) in goodputs.iter_mut().zip(interval.megabits) {
            *mean += megabits / lines as f64;
        }
    }
    writeln!(
        out,
        "mean goodput {goodputs:.1?}, queueing delay {delay:.1} ms"
    )
}

fn describe(status: &Status) -> String {
    let window = format!(
        "{:5} {:6}",
        status.congestion_window / status.mss,
        status.retransmissions
    );
    let Some(model) = status.model else {
        return format!("{window} {:?}", status.phase);
    };
    let [most, now] = [model.max_bandwidth, model.bandwidth].map(|bytes| bytes * 8e-6);
    let [long, short] = [model.inflight_longterm, model.inflight_shortterm]
        .map(|bytes| bytes.map_or("-".into(), |bytes| (bytes / status.mss).to_string()));
    format!(
        "{window} {:14} {most:6.1} {now:6.1} {long:>8} {short:>9}",
        model.state
    )
}
