//! The list of scenarios.
//!
//! To add one, write a function that takes samples in interleaved rounds and then states its
//! targets, as those in [`throughput`] do, and give it a line here.

mod axum;
mod bbr;
mod browser;
mod bulk;
mod client_limits;
mod daemon;
mod engine;
mod exchanges;
mod files;
mod flood;
mod generator;
mod impaired;
pub mod instructions;
mod kernel_client;
pub mod latency;
mod memory;
pub mod memory_link;
mod overload;
mod paths;
mod replace;
mod routes;
mod soak;
mod stateless;
mod strays;
pub mod throughput;
mod unmodified;

use std::io;

use super::harness::Harness;
use super::results::Findings;

type Run = fn(&Harness, &mut Findings) -> io::Result<()>;

pub struct Scenario {
    pub name: &'static str,
    pub title: &'static str,
    pub run: Run,
    /// False for one so long that it runs only when `--only` names it.
    pub by_default: bool,
}

const fn scenario(name: &'static str, title: &'static str, run: Run) -> Scenario {
    Scenario {
        name,
        title,
        run,
        by_default: true,
    }
}

#[rustfmt::skip]
pub const SCENARIOS: &[Scenario] = &[
    scenario("keepalive", "Keep-alive, 200 connections", throughput::keep_alive),
    scenario("browser", "/json with ten of a browser's headers", browser::run),
    scenario("files", "Files from a folder", files::run),
    scenario("connections", "A new connection for each request", throughput::new_connections),
    scenario("pipelined", "Pipelined 16 deep", throughput::pipelined),
    scenario("generator", "The load generator, beside wrk", generator::run),
    scenario("generator-http2", "The load generator over HTTP/2, beside h2load", generator::http2),
    scenario("round-trip", "One connection, with wrk as the client", latency::round_trip),
    scenario("latency", "Latency at shares of nginx's peak rate", latency::under_load),
    scenario("bulk", "Bulk transfer with a Linux peer", bulk::on_veth),
    scenario("engine", "The engine in memory", engine::run),
    scenario("memory-link", "The worker on rings in shared memory", memory_link::run),
    scenario("memory", "Memory", memory::run),
    scenario("impaired", "Goodput on a 100 Mbit/s link, in Mbit/s", impaired::goodput),
    scenario("fairness", "Sharing 100 Mbit/s with Linux CUBIC", impaired::fairness),
    scenario("exchanges", "Short exchanges over 20 ms: ms to the last byte", exchanges::run),
    scenario("bbr", "BBR's goodput on a 100 Mbit/s link, in Mbit/s", bbr::goodput),
    scenario("bbr-queue", "A buffer of 160 ms on 100 Mbit/s and 20 ms", bbr::queue),
    scenario("bbr-share", "Shunt BBR's share of 100 Mbit/s, in %", bbr::share),
    scenario("axum", "The same axum application", axum::run),
    scenario("neighbour", "An attached axum at 20,000 requests a second", daemon::neighbour),
    scenario("daemon-idle", "An idle daemon and its services", daemon::idle),
    scenario("echo", "Echo on the two APIs", throughput::echo),
    scenario("run", "nginx under `shunt run`: keep-alive", unmodified::keep_alive),
    scenario("run-connections", "nginx under `shunt run`: a new connection for each request", unmodified::new_connections),
    scenario("run-overhead", "A byte from or to /dev/zero under `shunt run`", unmodified::other_descriptors),
    scenario("flood", "A SYN flood", flood::run),
    scenario("overload", "Twice the peak load", overload::twice_the_peak),
    scenario("stalled", "Stalled connections", overload::stalled),
    scenario("greedy", "A second client, while one address takes all that it can", client_limits::greedy),
    scenario("client-limits", "The limits for each client, on the memory link", client_limits::cost),
    scenario("deny-list", "Adding 100,000 prefixes to a running server", client_limits::deny_list),
    scenario("replace", "Replacing a server that has 100,000 connections", replace::run),
    scenario("strays", "Stray ACKs on two queues", strays::run),
    Scenario { by_default: false, ..scenario("soak", "A soak with churn and 1% loss", soak::run) },
    Scenario { by_default: false, ..scenario("routes", "Following 100,000 routes", routes::run) },
    Scenario { by_default: false, ..scenario("instructions", "Instructions of a whole guest, on an emulated igb", instructions::run) },
];
