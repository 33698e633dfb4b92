//! Bulk transfers over a link with delay, loss and a bottleneck, beside Linux CUBIC.
//!
//! Each transfer has a link of its own, and many run side by side. The two that are compared run
//! at the same time, and lose the same frames by number.

use std::time::Duration;
use std::{io, thread};

use shunt_testbed::{Impairment, Testbed};

use super::bulk::{Direction, LINUX, use_cubic};
use crate::compare::lab::Lab;
use crate::compare::results::{Findings, Goal};
use crate::compare::servers::{Program, Running, Server};

const SHUNT: Server = Server::new("Shunt", Program::Peer("bulk-shunt-sleepy"));
const ROUND_TRIPS_MS: [u64; 2] = [20, 100];

#[derive(Clone, Copy)]
struct Path {
    round_trip_ms: u64,
    loss_percent: f64,
}

impl Path {
    fn name(self) -> String {
        format!("{} ms, {}% loss", self.round_trip_ms, self.loss_percent)
    }

    fn testbed(self) -> shunt_testbed::Builder {
        Testbed::builder().impaired(Impairment {
            delay: Duration::from_millis(self.round_trip_ms) / 2,
            loss: self.loss_percent / 100.0,
            bits_per_second: Some(100_000_000),
            ..Impairment::default()
        })
    }
}

struct Transfer {
    path: Path,
    server: Server,
    direction: Direction,
    _running: Running,
    bed: Testbed,
}

fn quantity(server: &Server, direction: Direction) -> String {
    format!("{} {}", server.name, direction.name())
}

/// Runs `work` on each item at the same time.
fn side_by_side<T: Sync, R: Send>(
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

/// Both stacks in both directions on each of `paths`, all at once.
fn wave(findings: &mut Findings, paths: &[Path], seed: u32, time: Duration) -> io::Result<()> {
    let cases: Vec<_> = (paths.iter())
        .flat_map(|path| Direction::BOTH.map(|direction| (*path, direction)))
        .flat_map(|(path, direction)| [SHUNT, LINUX].map(|server| (path, direction, server)))
        .collect();
    let transfers = side_by_side(&cases, |&(path, direction, server)| {
        let bed = path.testbed().build()?;
        use_cubic(&bed)?;
        Ok(Transfer {
            _running: server.start(&bed.server, None)?,
            path,
            server,
            direction,
            bed,
        })
    })?;
    let goodputs = side_by_side(&transfers, |Transfer { bed, direction, .. }| {
        bed.link.iter().for_each(|link| link.reseed(seed.into()));
        bed.client.enter(|| direction.goodput(&bed.server, time))
    })?;
    for (transfer, goodput) in transfers.iter().zip(goodputs) {
        let quantity = quantity(&transfer.server, transfer.direction);
        findings.sample(&transfer.path.name(), &quantity, goodput / 1e6);
    }
    Ok(())
}

fn paths(loss_percent: f64) -> [Path; 2] {
    ROUND_TRIPS_MS.map(|round_trip_ms| Path {
        round_trip_ms,
        loss_percent,
    })
}

pub fn goodput(lab: &Lab, findings: &mut Findings) -> io::Result<()> {
    let (clean, lossy) = (paths(0.0), [paths(0.1), paths(1.0)].concat());
    // Without loss there is no chance to average out, but a full link takes much more CPU.
    for path in clean {
        wave(findings, &[path], 0, lab.seconds(10.0))?;
    }
    for seed in lab.rounds(5) {
        wave(findings, &lossy, seed, lab.seconds(16.0))?;
    }
    for path in clean.into_iter().chain(lossy).map(Path::name) {
        for direction in Direction::BOTH {
            let median = |server| findings.median(&path, &quantity(server, direction));
            let ratio = median(&SHUNT)? / median(&LINUX)?;
            let measure = format!("Goodput at {path}, {}", direction.name());
            findings.target(&measure, ratio, "x Linux CUBIC", Goal::AtLeast(0.9));
        }
    }
    Ok(())
}

pub fn fairness(lab: &Lab, findings: &mut Findings) -> io::Result<()> {
    const SHARE: &str = "Shunt's share, %";
    let paths = paths(0.0);
    for _ in lab.rounds(3) {
        let contests = side_by_side(&paths, |path| contest(*path, lab.seconds(20.0)))?;
        for (path, goodputs) in paths.map(Path::name).iter().zip(contests) {
            let total: f64 = goodputs.iter().sum();
            findings.sample(path, SHARE, 100.0 * goodputs[0] / total);
            findings.sample(path, "Mbit/s together", total / 1e6);
        }
    }
    for path in paths.map(Path::name) {
        let measure = format!("Share of the bottleneck at {path}");
        let share = findings.median(&path, SHARE)?;
        findings.target(&measure, share, "%", Goal::Between(35.0, 65.0));
    }
    Ok(())
}

/// Shunt's goodput and Linux's, when both start together to send through one bottleneck.
fn contest(path: Path, time: Duration) -> io::Result<Vec<f64>> {
    let bed = path.testbed().rival().build()?;
    use_cubic(&bed)?;
    let senders = [&bed.server, bed.rival.as_ref().expect("it was asked for")];
    let _running = [
        SHUNT.start(senders[0], None)?,
        LINUX.start(senders[1], None)?,
    ];
    side_by_side(&senders, |sender| {
        bed.client
            .enter(|| Direction::Sending.goodput(sender, time))
    })
}
