//! The figures that have targets, measured in interleaved rounds so that their ratios are fair.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::process::Command;
use std::time::{Duration, Instant};

use shunt_wire::checksum;

use crate::client::Client;
use crate::patterns::PATTERNS;
use crate::server::{Server, Shunt};
use crate::smol::Smoltcp;
use crate::{CONNECTIONS_AT_ONCE, on_threads, parts};

const ROUNDS: usize = 9;
const COUNTED_REQUESTS: u64 = 100_000;
/// In place of a number of connections: a new one for each request.
const NEW: &str = "new";

/// Returns nanoseconds for each unit of work.
type Sampler = (String, Box<dyn FnMut() -> f64>);

fn sampler(name: String, count: u64, mut run: impl FnMut(u64) -> Duration + 'static) -> Sampler {
    let sample = move || run(count).as_nanos() as f64 / count as f64;
    (name, Box::new(sample))
}

fn requests<S: Server + 'static>(connections: usize, count: u64) -> Sampler {
    let name = format!("request/{}/{connections}", S::NAME);
    let mut client = std::cell::LazyCell::new(move || Client::<S>::connected(connections, None));
    let label = name.clone();
    sampler(name, count, move |count| {
        let spent = client.requests(count);
        let needless = std::mem::take(&mut client.needless_frames);
        if needless > count / 100 {
            eprintln!("{label}: {needless} resent or empty frames in {count} requests");
        }
        spent
    })
}

fn connections<S: Server + 'static>() -> Sampler {
    let mut client = Client::<S>::new(CONNECTIONS_AT_ONCE, None);
    let name = format!("connection/{}", S::NAME);
    sampler(name, 50_000, move |count| client.whole_connections(count))
}

fn checksums(name: &str, sum: impl Fn(&[u8]) -> u16 + 'static) -> Sampler {
    let bytes = parts::payload(1460);
    sampler(format!("checksum/{name}/1460"), 1_000_000, move |count| {
        let start = Instant::now();
        for _ in 0..count {
            black_box(sum(black_box(&bytes)));
        }
        start.elapsed()
    })
}

/// Prints medians for people, and writes every sample for `shunt-bench compare`.
pub fn report(only: Option<&str>, json_path: Option<&str>) {
    let mut samplers = vec![
        requests::<Shunt>(1, 500_000),
        requests::<Smoltcp>(1, 500_000),
        requests::<Shunt>(1_000, 500_000),
        requests::<Smoltcp>(1_000, 50_000),
        requests::<Shunt>(100_000, 1_000_000),
        requests::<Shunt>(1_000_000, 2_000_000),
        sampler("threads/1".into(), 1_000_000, |count| on_threads(1, count)),
        sampler("threads/2".into(), 2_000_000, |count| on_threads(2, count)),
        connections::<Shunt>(),
        connections::<Smoltcp>(),
        checksums("scalar", parts::scalar_checksum),
        checksums("shunt", |bytes| checksum::fold(checksum::sum(bytes))),
    ];
    for (name, usual, pattern) in PATTERNS {
        for (label, size) in [("usual", usual), ("tenfold", 10 * usual)] {
            let name = format!("pattern/{name}/{label}");
            samplers.push((name, Box::new(move || pattern(size))));
        }
    }
    let is_wanted = |name: &str| {
        let is_part = |part| format!("/{name}/").contains(&format!("/{part}/"));
        only.is_none_or(|parts| parts.split(',').any(is_part))
    };
    samplers.retain(|(name, _)| is_wanted(name));
    let mut samples = BTreeMap::<String, Vec<f64>>::new();
    for _ in 0..ROUNDS {
        for (name, sample) in &mut samplers {
            samples.entry(name.clone()).or_default().push(sample());
        }
    }
    for (name, values) in &mut samples {
        values.sort_by(f64::total_cmp);
        let [low, median, high] = [0, ROUNDS / 2, ROUNDS - 1].map(|rank| values[rank]);
        println!("{name:<32}{median:>8.1} ns  ({low:.1} to {high:.1})");
    }
    if let Some(path) = json_path {
        samples.extend(instructions().map(|(name, count)| (name, vec![count])));
        let json = serde_json::to_string(&samples).expect("a map of numbers");
        std::fs::write(path, json).unwrap_or_else(|error| panic!("cannot write {path}: {error}"));
    }
}

/// Instructions for each request. A run with no requests gives the set-up, which is taken off.
pub fn instructions() -> [(String, f64); 4] {
    [
        (Smoltcp::NAME, "1"),
        (Shunt::NAME, "1"),
        (Shunt::NAME, "1000"),
        (Shunt::NAME, NEW),
    ]
    .map(|(stack, connections)| {
        let [set_up, all] = [0, COUNTED_REQUESTS].map(|count| callgrind(stack, connections, count));
        let each = (all - set_up) as f64 / COUNTED_REQUESTS as f64;
        let name = format!("instructions/{stack}/{connections}");
        println!("{name:<28}{each:>8.0}     {}", profile(stack, connections));
        (name, each)
    })
}

fn profile(stack: &str, connections: &str) -> String {
    let directory = env!("CARGO_TARGET_TMPDIR");
    format!("{directory}/callgrind.{stack}.{connections}")
}

fn callgrind(stack: &str, connections: &str, count: u64) -> u64 {
    let profile = profile(stack, connections);
    let status = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind", "--dump-instr=yes"])
        .arg("--toggle-collect=*timed_turns*")
        .arg(format!("--callgrind-out-file={profile}"))
        .arg(std::env::current_exe().expect("this program's path"))
        .args(["repeat", stack, connections, &count.to_string()])
        .status()
        .expect("valgrind is missing: run deploy/setup.sh bench");
    assert!(status.success(), "callgrind ended with {status}");
    let text = std::fs::read_to_string(profile).expect("callgrind wrote its profile");
    let total = text.lines().find_map(|line| line.strip_prefix("totals: "));
    let total = total.and_then(|total| total.parse().ok());
    total.expect("a profile has a total")
}

/// Only requests, for a profiler. Virtual time runs as if each took 100 ns.
pub fn repeat(stack: &str, connections: &str, count: u64) {
    let pace = Some(Duration::from_nanos(100));
    if (stack, connections) == (Shunt::NAME, NEW) {
        return Client::<Shunt>::new(count as usize, pace).use_each_once(CONNECTIONS_AT_ONCE);
    }
    let connections = connections.parse().expect("a number of connections");
    match stack {
        Shunt::NAME => Client::<Shunt>::connected(connections, pace).requests(count),
        Smoltcp::NAME => Client::<Smoltcp>::connected(connections, pace).requests(count),
        _ => panic!("there is no stack '{stack}': choose shunt or smoltcp"),
    };
}
