//! A workload as a series of bursts, each of which is timed.

use std::io;
use std::time::{Duration, Instant};

use super::Workload;
use super::clients::{BURST, Clients};

/// The slowest bursts of a round are left out, because the scheduler may have interrupted them.
const SHARE_KEPT: f64 = 0.95;

pub struct Bursts<'a> {
    workload: Workload,
    clients: Clients<'a>,
    order: Vec<u32>,
    /// In `order`.
    next: usize,
}

impl<'a> Bursts<'a> {
    pub fn open(workload: Workload, mut clients: Clients<'a>) -> io::Result<Self> {
        let count: usize = match workload {
            Workload::Million => 1_000_000,
            _ => BURST,
        };
        let mut order = Vec::from_iter(0..count.next_multiple_of(BURST) as u32);
        if workload != Workload::NewConnections {
            for burst in order.chunks(BURST) {
                clients.connect(burst)?;
            }
        }
        // Requests come in an order that has nothing to do with where the server keeps its state.
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        Ok(Self {
            workload,
            clients,
            order,
            next: 0,
        })
    }

    /// Runs for `time` after a warm-up, and returns the server's nanoseconds for each.
    pub fn measure(mut self, time: Duration) -> io::Result<f64> {
        self.run(time / 2)?;
        self.run(time).map(nanoseconds_each)
    }

    /// Goes on until `time` has passed and each connection has had a turn. Returns each burst's time.
    pub fn run(&mut self, time: Duration) -> io::Result<Vec<Duration>> {
        let (start, mut times) = (Instant::now(), Vec::new());
        while times.len() < self.order.len() / BURST || start.elapsed() < time {
            let (burst, clients) = (&self.order[self.next..][..BURST], &mut self.clients);
            self.next = (self.next + BURST) % self.order.len();
            times.push(match self.workload {
                Workload::KeepAlive | Workload::Browser => clients.request(burst)?,
                // Among a million, the next request comes too late to acknowledge the reply.
                Workload::Acknowledged | Workload::Million => {
                    clients.request(burst)? + clients.acknowledge(burst)?
                }
                Workload::NewConnections => clients.request_on_new_connections(burst)?,
            });
        }
        Ok(times)
    }
}

pub fn nanoseconds_each(mut bursts: Vec<Duration>) -> f64 {
    bursts.sort_unstable();
    bursts.truncate((bursts.len() as f64 * SHARE_KEPT).ceil() as usize);
    bursts.iter().sum::<Duration>().as_nanos() as f64 / (bursts.len() * BURST) as f64
}
