//! Prometheus metrics and health checks, over HTTP on the kernel's stack.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt::{Metric, Statistics};

use super::clients::Clients;
use super::{Phase, Running};
use crate::control::is_drop;

const MOST_CLIENTS: usize = 64;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_HEAD: usize = 8192;

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        let message = format!(
            "cannot serve metrics on {address} ({error}): give --metrics a free port on one of \
             this host's addresses"
        );
        io::Error::new(error.kind(), message)
    })
}

pub fn start(listener: TcpListener, running: Arc<Running>) -> io::Result<()> {
    let clients = Clients::new("shunt-metrics", MOST_CLIENTS);
    let accepting = clients.accept_in_background(move |clients| {
        let (stream, _) = listener.accept()?;
        if clients.is_full() {
            return Ok(());
        }
        let running = Arc::clone(&running);
        clients.serve(move || answer(stream, &running))
    });
    accepting.map(drop)
}

/// The method and the path, or `None` for a malformed request.
fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let deadline = Instant::now() + CLIENT_PATIENCE;
    let (mut head, mut len) = (vec![0; LONGEST_HEAD], 0);
    loop {
        // A timeout of zero is an error, which is what a late client should get.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let more = stream.read(&mut head[len..])?;
        len += more;
        let mut fields = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut fields);
        match request.parse(&head[..len]) {
            Ok(httparse::Status::Partial) if more > 0 => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|target| target.split('?').next());
                return Ok(request.method.map(String::from).zip(path.map(String::from)));
            }
            _ => return Ok(None),
        }
    }
}

fn answer(mut stream: TcpStream, running: &Running) -> io::Result<()> {
    let (method, path) = read_request(&mut stream)?.unwrap_or_default();
    let (status, body) = match method.as_str() {
        "GET" | "HEAD" => route(&path, running),
        "" => ("400 Bad Request", "bad request\n".to_owned()),
        _ => ("405 Method Not Allowed", "use GET\n".to_owned()),
    };
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body },
    );
    stream.set_write_timeout(Some(CLIENT_PATIENCE))?;
    stream.write_all(reply.as_bytes())
}

fn route(path: &str, running: &Running) -> (&'static str, String) {
    let (workers, ok) = (|| running.stack.statistics(), |_| "ok\n".to_owned());
    let outcome = match (path, running.phase()) {
        ("/metrics", _) => workers().map(|statistics| render(running, &statistics)),
        ("/healthz", _) => workers().map(ok),
        ("/readyz", Phase::Serving) if running.has_carrier() => workers().map(ok),
        ("/readyz", Phase::Starting | Phase::Serving) => Err(io::Error::other("no carrier")),
        ("/readyz", _) => Err(io::Error::other("stopping")),
        _ => {
            return (
                "404 Not Found",
                "try /metrics, /healthz or /readyz\n".to_owned(),
            );
        }
    };
    match outcome {
        Ok(body) => ("200 OK", body),
        Err(error) => ("503 Service Unavailable", format!("{error}\n")),
    }
}

/// The series of one name.
#[derive(Default)]
struct Families(BTreeMap<String, String>);

impl Families {
    /// A name that ends in `_total` is a counter's.
    fn add(
        &mut self,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
        value: impl std::fmt::Display,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let head = || format!("# HELP shunt_{name} {help}.\n# TYPE shunt_{name} {kind}\n");
        let text = self.0.entry(name.to_owned()).or_insert_with(head);
        let quote = |value: &str| value.replace('\\', r"\\").replace('"', "\\\"");
        let labels: Vec<_> = labels
            .iter()
            .map(|(key, value)| format!("{key}=\"{}\"", quote(value)))
            .collect();
        let _ = match labels.as_slice() {
            [] => writeln!(text, "shunt_{name} {value}"),
            _ => writeln!(text, "shunt_{name}{{{}}} {value}", labels.join(",")),
        };
    }

    fn add_metric(&mut self, metric: &Metric, worker: Option<&str>) {
        let Metric {
            group, name, value, ..
        } = *metric;
        let mut labels = Vec::from_iter(worker.map(|worker| ("worker", worker)));
        let suffix = if metric.is_gauge { "" } else { "_total" };
        let help = format!("The figure {group}.{name} of `shunt stats`");
        if is_drop(name) {
            let reason = name
                .trim_start_matches("dropped_")
                .trim_start_matches("drop_");
            labels.extend([("layer", group), ("reason", reason)]);
            self.add(
                "drops_total",
                "Frames dropped, by layer and reason",
                &labels,
                value,
            );
        } else if let Some(stem) = name.strip_suffix("_microseconds") {
            let name = format!("{group}_{stem}_seconds{suffix}");
            self.add(&name, &help, &labels, value as f64 / 1e6);
        } else {
            self.add(&format!("{group}_{name}{suffix}"), &help, &labels, value);
        }
    }
}

fn render(running: &Running, statistics: &Statistics) -> String {
    let mut families = Families::default();
    let stack = &running.stack;
    let (attach_mode, copy_mode) = (
        stack.attach_mode().to_string(),
        stack.copy_mode().to_string(),
    );
    let about = [
        ("version", env!("CARGO_PKG_VERSION")),
        ("interface", &running.interface),
        ("attach_mode", &attach_mode),
        ("copy_mode", &copy_mode),
    ];
    families.add("info", "How the server runs", &about, 1);
    let uptime = running.started.elapsed().as_secs_f64();
    families.add("uptime_seconds", "Time since the start", &[], uptime);
    for metric in statistics.shared().iter() {
        families.add_metric(metric, None);
    }
    for (worker, metrics) in statistics.workers().iter().enumerate() {
        let worker = worker.to_string();
        metrics
            .iter()
            .for_each(|metric| families.add_metric(metric, Some(&worker)));
    }
    families.0.into_values().collect()
}
