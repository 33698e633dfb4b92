//! What the scenarios on a slow link share: its shapes, and ways to run several transfers at once.

use std::time::Duration;
use std::{io, thread};

use shunt_netns::{Host, Impairment, Testbed};

use super::bulk::Direction;
use crate::servers::{Program, Server};

/// A server, and the algorithm that its host's kernel is told to use.
pub type Sender = (Server, &'static str);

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

/// The goodputs of two senders that start together to send through one bottleneck.
pub fn contest(path: Path, [first, second]: [Sender; 2], time: Duration) -> io::Result<Vec<f64>> {
    let bed = path.testbed().competitor().build()?;
    let senders = [
        &bed.server,
        bed.competitor.as_ref().expect("it was asked for"),
    ];
    let start = |host: &Host, (server, algorithm): Sender| {
        host.set_congestion_control(algorithm)?;
        server.start(host, None)
    };
    let _running = [start(senders[0], first)?, start(senders[1], second)?];
    side_by_side(&senders, |sender| {
        bed.client
            .enter(|| Direction::Sending.goodput(sender, time))
    })
}
