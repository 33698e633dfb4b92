//! Bulk transfers over a link with delay, loss and a bottleneck, beside Linux CUBIC.
//!
//! Each transfer has a link of its own, and many run side by side. The two that are compared run
//! at the same time, and lose the same frames by number.

use std::io;
use std::time::Duration;

use shunt_netns::Testbed;

use super::bulk::{Direction, LINUX, use_cubic};
use super::paths::{Path, SHUNT, contest, paths, side_by_side};
use crate::harness::Harness;
use crate::results::{Findings, Goal};
use crate::servers::{Running, Server};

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

/// Both stacks in both directions on each of `paths`, all at once.
fn run_transfers(
    findings: &mut Findings,
    paths: &[Path],
    seed: u32,
    time: Duration,
) -> io::Result<()> {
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

pub fn goodput(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let (clean, lossy) = (paths(0.0), [paths(0.1), paths(1.0)].concat());
    // Without loss there is no chance to average out, but a full link takes much more CPU.
    for path in clean {
        run_transfers(findings, &[path], 0, harness.seconds(10.0))?;
    }
    for seed in harness.rounds(5) {
        run_transfers(findings, &lossy, seed, harness.seconds(16.0))?;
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

pub fn fairness(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const SHARE: &str = "Shunt's share, %";
    let paths = paths(0.0);
    for _ in harness.rounds(3) {
        let contests = side_by_side(&paths, |path| {
            contest(
                *path,
                [(SHUNT, "cubic"), (LINUX, "cubic")],
                harness.seconds(20.0),
            )
        })?;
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
