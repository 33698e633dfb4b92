//! Benchmarks with no kernel in the way.
//!
//! | `cargo bench -p shunt-bench --bench engine --` | Does |
//! |---|---|
//! | `[REGEX]` | the criterion benchmarks |
//! | `figures [PART,...]` | those that have targets, in interleaved rounds; `1,1000` or `checksum` picks some |
//! | `instructions` | counts a request's instructions with callgrind |
//! | `save FILE` | both of those, as JSON for `shunt-bench compare` |
//! | `repeat STACK CONNECTIONS REQUESTS` | only requests, for a profiler; `shunt new` makes a connection for each |

mod client;
mod figures;
mod parts;
mod patterns;
mod server;
mod smol;

use std::cell::LazyCell;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use criterion::{BenchmarkId, Criterion};

use crate::client::Client;
use crate::server::{Server, Shunt};
use crate::smol::Smoltcp;

/// How many connections are being opened and closed together.
const CONNECTIONS_AT_ONCE: usize = 16;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let words = arguments.iter().map(String::as_str);
    let words: Vec<&str> = words.filter(|word| *word != "--bench").collect();
    match words[..] {
        ["figures"] => figures::report(None, None),
        ["figures", only] => figures::report(Some(only), None),
        ["save", path] => figures::report(None, Some(path)),
        ["instructions"] => drop(figures::instructions()),
        ["repeat", stack, connections, count] => figures::repeat(
            stack,
            connections,
            count.parse().expect("a number of requests"),
        ),
        _ => run_criterion(),
    }
}

fn run_criterion() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .nresamples(10_000)
        .configure_from_args();
    parts::checksums(&mut criterion);
    parts::parsing(&mut criterion);
    parts::flow_lookup(&mut criterion);
    parts::cookies(&mut criterion);
    whole_stack::<Shunt>(&mut criterion, &[1, 1_000, 100_000, 1_000_000]);
    whole_stack::<Smoltcp>(&mut criterion, &[1, 1_000]);
    for threads in [1, 2] {
        criterion.bench_function(&format!("threads/{threads}"), |bencher| {
            bencher.iter_custom(|count| on_threads(threads, count));
        });
    }
    criterion.final_summary();
}

fn whole_stack<S: Server>(criterion: &mut Criterion, sizes: &[usize]) {
    let mut client = Client::<S>::new(CONNECTIONS_AT_ONCE, None);
    criterion.bench_function(&format!("connection/{}", S::NAME), |bencher| {
        bencher.iter_custom(|count| client.whole_connections(count));
    });
    let mut group = criterion.benchmark_group("request");
    for &connections in sizes {
        let mut client = LazyCell::new(|| Client::<S>::connected(connections, None));
        group.bench_function(BenchmarkId::new(S::NAME, connections), |bencher| {
            let client = LazyCell::force_mut(&mut client);
            bencher.iter_custom(|count| client.requests(count));
        });
    }
}

/// The time for `count` requests at the summed rates of pinned engines of 1,000 connections each.
/// They draw on one count, so all run for the whole time.
fn on_threads(threads: usize, count: u64) -> Duration {
    const SHARE: u64 = 4096;
    let cores = core_affinity::get_core_ids().expect("the list of CPUs");
    let (barrier, taken) = (Barrier::new(threads), AtomicU64::new(0));
    let rate_on = |core| {
        core_affinity::set_for_current(core);
        let mut client = Client::<Shunt>::connected(1_000, None);
        barrier.wait();
        let (mut done, mut spent) = (0, Duration::ZERO);
        while done == 0 || taken.fetch_add(SHARE, Ordering::Relaxed) < count {
            spent += client.requests(SHARE);
            done += SHARE;
        }
        done as f64 / spent.as_secs_f64()
    };
    let rate: f64 = std::thread::scope(|scope| {
        let cores = cores.iter().cycle().take(threads);
        let running: Vec<_> = cores
            .map(|&core| scope.spawn(move || rate_on(core)))
            .collect();
        let rates = running.into_iter().map(|thread| thread.join());
        rates.map(|rate| rate.expect("the thread finished")).sum()
    });
    Duration::from_secs_f64(count as f64 / rate)
}
