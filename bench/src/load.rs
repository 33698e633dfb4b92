//! `shunt-bench load`: an HTTP load generator on the public API of `shunt`.

mod generator;
mod plan;
mod report;
mod request;
pub mod response;
mod schedule;
mod session;
mod tally;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use shunt::{Builder, CpuList};
use signal_hook::consts::{SIGINT, SIGTERM};

pub use self::plan::Plan;
pub use self::report::Report;
pub use self::request::{Url, request};
pub use self::session::Session;
use crate::units::{parse_count, parse_number, parse_positive_time, parse_time, short};

const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// What to fetch, as in http://192.0.2.1:8080/plaintext
    url: Url,

    /// The interface that leads to the server. The kernel keeps all of its other traffic
    #[arg(long, value_name = "IF")]
    iface: String,

    /// Connections to keep open, over all workers
    #[arg(short, long, value_name = "N", default_value = "100", value_parser = parse_count)]
    connections: u32,

    /// How long to measure
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = parse_positive_time)]
    duration: Duration,

    /// A header to add, as in 'Accept: */*'; may repeat
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = request::parse_header)]
    headers: Vec<String>,

    /// Requests to send at a time on each connection
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..))]
    pipeline: u16,

    /// One request for each connection. Its latency includes the handshake
    #[arg(long, conflicts_with = "pipeline")]
    close: bool,

    /// Requests a second, on a fixed schedule. Latency counts from when each was due
    #[arg(short = 'R', long, value_name = "N", value_parser = parse_number)]
    rate: Option<f64>,

    /// The CPUs to run workers on, as in 2 or 0-3,8 [default: one for each queue]
    #[arg(long, value_name = "LIST")]
    cpus: Option<CpuList>,

    /// An address of the interface to connect from; may repeat, for more connections
    #[arg(long = "source", value_name = "ADDR")]
    sources: Vec<IpAddr>,

    /// How long a handshake may take, or a reply may pause
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = parse_positive_time)]
    timeout: Duration,

    /// How long to run before measuring
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_time)]
    warmup: Duration,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,

    /// Write the latency histogram in HdrHistogram's text format, in milliseconds
    #[arg(long, value_name = "FILE")]
    hgrm: Option<PathBuf>,
}

impl Args {
    fn plan(&self) -> io::Result<Plan> {
        Ok(Plan {
            server: self.url.resolve()?,
            request: request(&self.url, &self.headers, self.close),
            connections: self.connections,
            pipeline: self.pipeline,
            close: self.close,
            rate: self.rate,
            timeout: self.timeout,
        })
    }

    fn builder(&self) -> Builder {
        let builder = Builder::new(&self.iface).source_addresses(self.sources.clone());
        match self.cpus.clone() {
            Some(cpus) => builder.cpus(cpus),
            None => builder,
        }
    }
}

pub fn run(args: &Args) -> io::Result<()> {
    let create = |path: &PathBuf| {
        File::create(path).map_err(|error| {
            let message = format!("cannot write {}: {error}: choose another", path.display());
            io::Error::new(error.kind(), message)
        })
    };
    let plan = args.plan()?;
    let hgrm = args.hgrm.as_ref().map(create).transpose()?;
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
    }

    let mut session = Session::start(args.builder(), plan)?;
    if !args.warmup.is_zero() {
        watch(&session, "warming up", args.warmup, &interrupted)?;
        session.begin_measuring()?;
    }
    watch(&session, "measuring", args.duration, &interrupted)?;
    let report = session.finish()?.on_link(link_speed(&args.iface));

    if let Some(file) = hgrm {
        report.write_hgrm(&mut io::BufWriter::new(file))?;
    }
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    report.require_replies()
}

/// Shows progress on standard error until the time is up or a signal comes.
fn watch(session: &Session, what: &str, time: Duration, stop: &AtomicBool) -> io::Result<()> {
    let (interval, line_start, line_end) = if io::stderr().is_terminal() {
        (Duration::from_millis(250), "\r\x1b[K", "")
    } else {
        (Duration::from_secs(1), "", "\n")
    };
    let start = Instant::now();
    let (mut shown_at, mut shown_requests) = (start, 0);
    while start.elapsed() < time && !stop.load(Ordering::Relaxed) {
        std::thread::sleep(SIGNAL_CHECK_INTERVAL.min(time.saturating_sub(start.elapsed())));
        if shown_at.elapsed() < interval {
            continue;
        }
        let progress = session.progress()?;
        let rate = (progress.requests - shown_requests) as f64 / shown_at.elapsed().as_secs_f64();
        (shown_at, shown_requests) = (Instant::now(), progress.requests);
        // Nobody reading the progress is no reason to stop.
        let _ = write!(
            io::stderr(),
            "{line_start}{what} {:.0}/{:.0} s: {} requests/s, {} connections, {} errors{line_end}",
            start.elapsed().as_secs_f64(),
            time.as_secs_f64(),
            short(rate),
            progress.open,
            progress.errors,
        );
    }
    let _ = write!(io::stderr(), "{line_start}");
    Ok(())
}

/// Bits a second, if there is a device behind the interface. A veth's speed is made up.
fn link_speed(interface: &str) -> Option<f64> {
    let directory = PathBuf::from("/sys/class/net").join(interface);
    let speed = std::fs::read_to_string(directory.join("speed")).ok()?;
    let megabits: f64 = speed.trim().parse().ok()?;
    (megabits > 0.0 && directory.join("device").exists()).then_some(megabits * 1e6)
}
