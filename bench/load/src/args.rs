//! The flags of `shunt-bench load`, and the plan that they make.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use shunt::{Builder, CpuList};

use super::mix::Mix;
use super::plan::Plan;
use super::request::{self, RequestSpec, SharedBody};
use super::tls::{Connector, Trust};
use super::url::Url;
use super::{address, request_file};
use crate::units::{
    parse_count, parse_number, parse_positive_time, parse_time, parse_time_with_unit,
};

const MAX_ROUNDING_ERROR: f64 = 0.01;
const DEFAULT_STEPS: u16 = 5;

#[derive(clap::Args)]
pub struct Args {
    /// What to fetch, as in http://192.0.2.1:8080/plaintext. With --requests it names the server,
    /// and may be left out if the file does
    #[arg(required_unless_present = "requests")]
    url: Option<Url>,

    /// The interface that leads to the server. The kernel keeps all of its other traffic
    #[arg(long, value_name = "IF")]
    pub(super) iface: String,

    /// Connections to keep open, over all workers
    #[arg(short, long, value_name = "N", default_value = "100", value_parser = parse_count)]
    connections: u32,

    /// How long to measure; in a sweep, at each step
    #[arg(short, long, value_name = "TIME", default_value = "10s", value_parser = parse_positive_time)]
    pub(super) duration: Duration,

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
    /// headers and by '> BODY' or '@ FILE'
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,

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

    /// The time in which 99% of requests must get a good reply. A sweep names the highest rate
    /// that kept it; any other run exits with status 3 if it did not
    #[arg(long, value_name = "TIME", value_parser = parse_time_with_unit)]
    pub(super) max_p99: Option<Duration>,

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

    /// Print the result as JSON
    #[arg(long)]
    pub(super) json: bool,

    /// Write the latency histogram in HdrHistogram's text format, in milliseconds
    #[arg(long, value_name = "FILE")]
    pub(super) hgrm: Option<PathBuf>,

    /// Write the result as one self-contained page with charts
    #[arg(long, value_name = "FILE")]
    pub(super) html: Option<PathBuf>,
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
    pub(super) fn rates(&self) -> Result<Vec<Option<f64>>, &'static str> {
        let problem = match (self.rate, self.steps) {
            (Some(Rate::Sweep(..)), _) if self.hgrm.is_some() => {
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
        Err(problem)
    }

    /// The plan, without a rate, and a few words on what it sends.
    pub(super) fn plan(&self) -> io::Result<(Plan, String)> {
        let (url, mix, title) = self.requests().map_err(io::Error::other)?;
        let trust = match &self.cacert {
            Some(path) => Trust::File(path),
            None if self.insecure => Trust::Any,
            None => Trust::System,
        };
        let tls = url.tls.then(|| Connector::new(&url.host, trust));
        let tls = tls.transpose().map_err(io::Error::other)?;
        let server = address::choose(&url, &self.iface, &self.sources, self.timeout)?;
        let plan = Plan {
            mix: Some(Arc::new(mix)),
            tls,
            pipeline: self.pipeline,
            close: self.close,
            timeout: self.timeout,
            ..Plan::new(server, Vec::new(), self.connections)
        };
        Ok((plan, title))
    }

    fn requests(&self) -> Result<(Url, Mix, String), String> {
        let defaults = RequestSpec {
            method: self.method.clone(),
            headers: self.headers.clone(),
            body: match &self.body_file {
                Some(path) => Some(SharedBody::new(request::read_body(path)?)),
                None => self.body.clone().map(SharedBody::new),
            },
        };
        let Some(path) = &self.requests else {
            let url = self.url.clone().expect("clap requires one or the other");
            let title = format!("{} {url}", defaults.method());
            let request = defaults.encode(&url, self.close)?;
            return Ok((url, Mix::new(vec![(request, 1.0)]), title));
        };
        let (url, requests) = request_file::read(path, self.url.as_ref(), &defaults, self.close)?;
        let title = format!("{} on {}", path.display(), url.origin());
        let mix = Mix::new(requests);
        if mix.rounding_error > MAX_ROUNDING_ERROR {
            return Err(format!(
                "the weights in {} are so far apart that rounding would move {:.1}% of the \
                 requests: leave the rarest out, or raise their weights",
                path.display(),
                100.0 * mix.rounding_error
            ));
        }
        Ok((url, mix, title))
    }

    pub(super) fn builder(&self) -> Builder {
        let builder = Builder::new(&self.iface).source_addresses(self.sources.clone());
        match self.cpus.clone() {
            Some(cpus) => builder.cpus(cpus),
            None => builder,
        }
    }
}
