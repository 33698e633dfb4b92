//! ACKs of no connection on every queue. Each is looked for in its worker's table and in the
//! directory that the workers share, tried as a cookie, and reset.

use std::io;
use std::thread;
use std::time::Duration;

use shunt_netns::Testbed;
use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, Seq, write_segment};

use super::memory::Held;
use crate::harness::Harness;
use crate::results::{Findings, Goal};
use crate::servers::http_address;
use crate::servers::{Program, Running, Server};
use crate::stats::Stats;

const QUEUES: u32 = 2;
const ACKS: u32 = 20_000;
/// Fewer than a veth's ring holds.
const BURST: u32 = 100;
const CPU: &str = "ns of the server's CPU an ACK";

fn cost(bed: &Testbed, server: &Running) -> io::Result<f64> {
    let (socket, mut frame) = (bed.client.packet_socket()?, [0; 128]);
    let (before, cpu_before) = (Stats::read(bed)?, server.cpu_time()?);
    for number in 0..ACKS {
        let source = (bed.client.ipv4(), 1024 + number as u16).into();
        let flow = FlowKey::new(source, http_address(&bed.server));
        let envelope = Envelope::new(bed.client.mac(), Hop::untagged(bed.server.mac()), &flow);
        let header = Header {
            ack: Seq(number.reverse_bits()),
            flags: Flags::ACK,
            ..Header::default()
        };
        let len = write_segment(&mut frame, &envelope, &header, &[], &[]);
        socket.send(&frame[..len])?;
        if (number + 1) % BURST == 0 {
            thread::sleep(Duration::from_millis(2));
        }
    }
    let (cpu, after) = (server.cpu_time()? - cpu_before, Stats::read(bed)?);
    let mut handled = 0;
    for worker in 0..QUEUES as usize {
        let segments = |stats: &Stats| stats.of_worker(worker, "tcp", "segments_in");
        match segments(&after)? - segments(&before)? {
            0 => return Err(io::Error::other(format!("worker {worker} got no ACK"))),
            count => handled += count,
        }
    }
    Ok(cpu.as_nanos() as f64 / handled as f64)
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    // A worker that spins would be charged for the pauses.
    let server = Server::new("Shunt", Program::Built("shunt", &["serve", "--spin=0"]));
    let sizes = [
        ("10,000 connections", 10_000),
        ("100,000 connections", 100_000),
    ];
    let mut targets = Vec::new();
    for (name, connections) in sizes {
        let bed = Testbed::builder().queues(QUEUES).build()?;
        let running = server.start(&bed.server, None)?;
        targets.push((name, Held::open(harness, &bed, connections)?, running, bed));
    }
    for _ in harness.rounds(5) {
        for (name, held, running, bed) in &targets {
            findings.sample(name, CPU, cost(bed, running)?);
            held.count()?;
        }
    }
    let ratio = findings.ratio([sizes[1].0, sizes[0].0], CPU)?;
    let measure = "Time a packet at ten times the size, stray ACKs on two queues";
    findings.target(measure, ratio, "x the usual", Goal::AtMost(3.0));
    Ok(())
}
