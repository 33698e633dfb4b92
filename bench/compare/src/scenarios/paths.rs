//! What the scenarios on a slow link share: its shapes, and ways to run several transfers at once.

use std::time::Duration;
use std::{io, thread};

use shunt_netns::{Impairment, Testbed};

use super::bulk::{Direction, LINUX};
use crate::servers::{Program, Server};

pub const SHUNT: Server = Server::new("Shunt", Program::Peer("bulk-shunt-sleeping"));
const ROUND_TRIPS_MS: [u64; 2] = [20, 100];

/// 100 Mbit/s, with a queue of one round trip.
#[derive(Clone, Copy)]
pub struct Path {
    pub round_trip_ms: u64,
    pub loss_percent: f64,
}

impl Path {
    pub fn name(self) -> String {
        format!("{} ms, {}% loss", self.round_trip_ms, self.loss_percent)
    }

    pub fn testbed(self) -> shunt_netns::Builder {
        Testbed::builder().impaired(self.impairment())
    }

    pub fn impairment(self) -> Impairment {
        Impairment {
            delay: Duration::from_millis(self.round_trip_ms) / 2,
            loss: self.loss_percent / 100.0,
            bits_per_second: Some(100_000_000),
            ..Impairment::default()
        }
    }
}

pub fn paths(loss_percent: f64) -> [Path; 2] {
    ROUND_TRIPS_MS.map(|round_trip_ms| Path {
        round_trip_ms,
        loss_percent,
    })
}

/// Runs `work` on each item at the same time.
pub fn side_by_side<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> io::Result<R> + Sync,
) -> io::Result<Vec<R>> {
    thread::scope(|scope| {
        let threads: Vec<_> = items
            .iter()
            .map(|item| scope.spawn(|| work(item)))
            .collect();
        let panicked = |_| Err(io::Error::other("a transfer panicked"));
        let outcomes = threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(panicked));
        outcomes.collect()
    })
}

/// Shunt's goodput and Linux's, when both start together to send through one bottleneck.
pub fn contest(
    path: Path,
    shunt: Server,
    linux_algorithm: &str,
    time: Duration,
) -> io::Result<Vec<f64>> {
    let bed = path.testbed().competitor().build()?;
    let senders = [
        &bed.server,
        bed.competitor.as_ref().expect("it was asked for"),
    ];
    senders[1].set_congestion_control(linux_algorithm)?;
    let _running = [
        shunt.start(senders[0], None)?,
        LINUX.start(senders[1], None)?,
    ];
    side_by_side(&senders, |sender| {
        bed.client
            .enter(|| Direction::Sending.goodput(sender, time))
    })
}
