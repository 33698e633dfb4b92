//! The flags of `shunt-bench load`.

mod plan;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use shunt::{Builder, CpuList};

use super::expectation::StatusSet;
use super::needle::Needle;
use super::output::OutputArgs;
use super::report::Gates;
use super::request;
use super::tcp::unescape;
use super::url::Url;
use crate::units::{
    parse_count, parse_large_count, parse_number, parse_positive_time, parse_time, parse_timestamp,
};

const DEFAULT_STEPS: u16 = 5;
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const DEFAULT_DURATION_WITH_COUNT: Duration = Duration::from_secs(86_400);

#[derive(clap::Args)]
pub struct Args {
    /// What to fetch, as in http://192.0.2.1:8080/plaintext or tcp://192.0.2.1:6379. With --requests it names the server,
    /// and may be left out if the file does
    #[arg(required_unless_present = "requests")]
    url: Option<Url>,

    /// The interface that leads to the server. The kernel keeps all of its other traffic
    #[arg(long, value_name = "IF")]
    pub(super) iface: String,

    /// Connections to keep open, over all workers
    #[arg(short, long, value_name = "N", default_value = "100", value_parser = parse_count)]
    connections: u32,

    /// How long to measure; in a sweep, at each step [default: 10s, or 24h with -n]
    #[arg(short, long, value_name = "TIME", value_parser = parse_positive_time)]
    duration: Option<Duration>,

    /// Stop after exactly this many requests, or at -d if that comes first
    #[arg(short = 'n', long, value_name = "N", value_parser = parse_large_count)]
    pub(super) count: Option<u64>,

    /// Wait until this time, as in 2030-01-31T12:00:00Z, so that several machines start together
    #[arg(long, value_name = "TIME", value_parser = parse_timestamp)]
    pub(super) start_at: Option<SystemTime>,

    /// A header to add, as in 'Accept: */*'; may repeat
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = request::parse_header)]
    headers: Vec<String>,

    /// The method [default: GET, or POST with a body]
    #[arg(short, long, value_parser = request::parse_method)]
    method: Option<String>,

    /// The body to send
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    body: Option<String>,

    /// A file that holds the body to send
    #[arg(long, value_name = "FILE", conflicts_with = "body")]
    body_file: Option<PathBuf>,

    /// A file with a mix of requests: lines of '[WEIGHT] [METHOD] PATH', each followed by its
    /// headers, by '> BODY' or '@ FILE', and by '< status N' or '< body TEXT'
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,

    /// The statuses of a good reply, as in 404 or 2xx,304 [default: 2xx,3xx]
    #[arg(long, value_name = "LIST")]
    expect_status: Option<StatusSet>,

    /// Text that the body of a good reply contains
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, value_parser = parse_text)]
    expect_body: Option<Needle>,

    /// Speak HTTP/2: by ALPN for https, and with prior knowledge for http
    #[arg(long, conflicts_with_all = ["pipeline", "close"])]
    http2: bool,

    /// Requests in flight on each HTTP/2 connection
    #[arg(long, value_name = "N", default_value = "1", requires = "http2", value_parser = clap::value_parser!(u16).range(1..))]
    streams: u16,

    /// For tcp://, the bytes to send, with the escapes \r, \n, \t, \0, \\ and \xHH
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true, conflicts_with_all = ["body", "body_file"], value_parser = parse_bytes)]
    send: Option<Bytes>,

    /// For tcp://, a reply is this many bytes
    #[arg(long, value_name = "N", group = "framing", value_parser = clap::value_parser!(u64).range(1..))]
    reply_length: Option<u64>,

    /// For tcp://, a reply ends with these bytes, which have the escapes of --send
    #[arg(long, value_name = "BYTES", group = "framing", allow_hyphen_values = true, value_parser = parse_delimiter)]
    reply_until: Option<Needle>,

    /// For tcp://, a reply is the bytes that were sent
    #[arg(long, group = "framing")]
    reply_echo: bool,

    /// A PEM file with the client's certificate, and any intermediate ones
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,

    /// A PEM file with the client certificate's key [default: the file of --cert]
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,

    /// Resume earlier TLS sessions on new connections, as returning clients do
    #[arg(long)]
    tls_resume: bool,

    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,

    /// Do not check the server's certificate
    #[arg(short = 'k', long, conflicts_with = "cacert")]
    insecure: bool,

    /// Requests to send at a time on each connection
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u16).range(1..))]
    pipeline: u16,

    /// One request for each connection. Its latency includes the handshake
    #[arg(long, conflicts_with = "pipeline")]
    close: bool,

    /// Requests a second, on a fixed schedule. Latency counts from when each was due. A range,
    /// as in 10k..50k, is swept
    #[arg(short = 'R', long, value_name = "N|A..B", value_parser = parse_rate)]
    rate: Option<Rate>,

    /// How many evenly spaced rates a sweep tries, both ends included [default: 5]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(2..=100))]
    steps: Option<u16>,

    #[command(flatten)]
    pub(super) gates: Gates,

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
    pub(super) warmup: Duration,

    #[command(flatten)]
    pub(super) output: OutputArgs,
}

fn parse_text(text: &str) -> Result<Needle, String> {
    Needle::new(text.as_bytes())
}

fn parse_bytes(text: &str) -> Result<Bytes, String> {
    unescape(text).map(Bytes::from)
}

fn parse_delimiter(text: &str) -> Result<Needle, String> {
    Needle::new(&unescape(text)?)
}

#[derive(Clone, Copy)]
enum Rate {
    Fixed(f64),
    Sweep(f64, f64),
}

fn parse_rate(text: &str) -> Result<Rate, String> {
    let Some((first, last)) = text.split_once("..") else {
        return parse_number(text).map(Rate::Fixed);
    };
    match (parse_number(first.trim())?, parse_number(last.trim())?) {
        (first, last) if first < last => Ok(Rate::Sweep(first, last)),
        _ => Err("expected the lower rate first, as in 10k..50k".into()),
    }
}

impl Args {
    /// The rate of each step. `None` is a closed loop.
    pub(super) fn rates(&self) -> Result<Vec<Option<f64>>, String> {
        let problem = match (self.rate, self.steps) {
            (Some(Rate::Sweep(..)), _) if self.output.has_hgrm() => {
                "--hgrm holds one distribution: give one rate, or use --html or --json for a sweep"
            }
            (Some(Rate::Sweep(first, last)), steps) => {
                let gaps = steps.unwrap_or(DEFAULT_STEPS) - 1;
                let rate = |step| first + (last - first) * f64::from(step) / f64::from(gaps);
                return Ok((0..=gaps).map(rate).map(Some).collect());
            }
            (_, Some(_)) => "--steps needs a range of rates: give one, as in --rate 10k..50k",
            (Some(Rate::Fixed(rate)), None) => return Ok(vec![Some(rate)]),
            (None, None) => return Ok(vec![None]),
        };
        Err(problem.into())
    }

    fn is_sweep(&self) -> bool {
        matches!(self.rate, Some(Rate::Sweep(..)))
    }

    pub(super) fn has_duration(&self) -> bool {
        self.duration.is_some()
    }

    pub(super) fn duration(&self) -> Duration {
        self.duration.unwrap_or(match self.count {
            Some(_) => DEFAULT_DURATION_WITH_COUNT,
            None => DEFAULT_DURATION,
        })
    }

    pub(super) fn builder(&self) -> Builder {
        let builder = Builder::new(&self.iface).source_addresses(self.sources.clone());
        match self.cpus.clone() {
            Some(cpus) => builder.cpus(cpus),
            None => builder,
        }
    }
}
