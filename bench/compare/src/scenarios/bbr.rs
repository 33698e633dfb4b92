//! Shunt's BBR beside Linux's: goodput, the queue that it builds, and its share of a bottleneck.

use std::io;
use std::time::Duration;

use shunt_netns::{Impairment, Testbed};

use super::bulk::{Direction, LINUX};
use super::paths::{self, Sender, contest, paths, side_by_side};
use crate::harness::Harness;
use crate::results::{Findings, Goal};
use crate::servers::{Program, Server};

const SHUNT_BBR: Sender = (
    Server::new("Shunt BBR", Program::Peer("bulk-shunt-sleeping-bbr")),
    "bbr",
);
const SHUNT_CUBIC: Sender = (Server::new("Shunt CUBIC", paths::SHUNT.program), "cubic");
const LINUX_BBR: Sender = (Server::new("Linux BBR", LINUX.program), "bbr");
const LINUX_CUBIC: Sender = (Server::new("Linux CUBIC", LINUX.program), "cubic");

/// 160 ms at 100 Mbit/s.
const DEEP_QUEUE_BYTES: u64 = 2_000_000;

/// Mbit/s, and the mean wait at the bottleneck in milliseconds.
fn transfer(
    (server, algorithm): Sender,
    link: Impairment,
    time: Duration,
) -> io::Result<(f64, f64)> {
    let bed = Testbed::builder().impaired(link).build()?;
    bed.server.set_congestion_control(algorithm)?;
    let _running = server.start(&bed.server, None)?;
    let link = bed.link.as_ref().expect("it was asked for");
    link.reseed(0);
    let goodput = bed
        .client
        .enter(|| Direction::Sending.goodput(&bed.server, time))?;
    let counts = link.to_client();
    Ok((
        goodput / 1e6,
        counts.queued_for.as_secs_f64() * 1e3 / counts.delivered.max(1) as f64,
    ))
}

/// Four transfers at a time, since each fills its link.
pub fn goodput(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const SENDERS: [Sender; 2] = [SHUNT_BBR, LINUX_BBR];
    for paths in [0.0, 0.1, 1.0].map(paths) {
        let cases = paths
            .map(|path| SENDERS.map(|sender| (path, sender)))
            .concat();
        let outcomes = side_by_side(&cases, |(path, sender)| {
            transfer(*sender, path.impairment(), harness.seconds(14.0))
        })?;
        for ((path, (server, _)), (megabits, _)) in cases.iter().zip(outcomes) {
            findings.sample(&path.name(), server.name, megabits);
        }
        for path in paths.map(paths::Path::name) {
            let [shunt, linux] = SENDERS.map(|(server, _)| findings.median(&path, server.name));
            findings.target(
                &format!("BBR's goodput at {path}"),
                shunt? / linux?,
                "x Linux BBR",
                Goal::AtLeast(0.9),
            );
        }
    }
    Ok(())
}

pub fn queue(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const DELAY: &str = "ms in the queue";
    let link = Impairment {
        queue_bytes: Some(DEEP_QUEUE_BYTES),
        ..paths(0.0)[0].impairment()
    };
    let senders = [SHUNT_BBR, SHUNT_CUBIC, LINUX_BBR, LINUX_CUBIC];
    let outcomes = side_by_side(&senders, |sender| {
        transfer(*sender, link, harness.seconds(10.0))
    })?;
    for ((server, _), (megabits, delay)) in senders.iter().zip(outcomes) {
        findings.sample(server.name, DELAY, delay);
        findings.sample(server.name, "Mbit/s", megabits);
    }
    let names = [SHUNT_BBR.0.name, SHUNT_CUBIC.0.name];
    findings.compare(
        "BBR's queueing delay behind a deep buffer",
        names,
        DELAY,
        Goal::AtMost(0.5),
    )
}

pub fn share(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const PAIRS: [([Sender; 2], &str); 3] = [
        ([SHUNT_BBR, LINUX_BBR], "beside Linux BBR"),
        ([SHUNT_BBR, LINUX_CUBIC], "beside Linux CUBIC"),
        ([LINUX_BBR, LINUX_CUBIC], "Linux BBR's, beside Linux CUBIC"),
    ];
    for path in paths(0.0) {
        let time = harness.seconds(16.0);
        let contests = side_by_side(&PAIRS, |(senders, _)| contest(path, *senders, time))?;
        let shares: [f64; 3] = std::array::from_fn(|pair| {
            100.0 * contests[pair][0] / contests[pair].iter().sum::<f64>()
        });
        let path = path.name();
        for ((_, quantity), share) in PAIRS.iter().zip(shares) {
            findings.sample(&path, quantity, share);
        }
        let [beside_bbr, ours, linuxs] = shares;
        let measure = format!("BBR's share beside Linux's BBR at {path}");
        findings.target(&measure, beside_bbr, "%", Goal::AtLeast(30.0));
        let measure = format!("CUBIC's share beside BBR at {path}");
        let unit = "x that beside Linux's BBR";
        findings.target(
            &measure,
            (100.0 - ours) / (100.0 - linuxs),
            unit,
            Goal::AtLeast(1.0),
        );
    }
    Ok(())
}
