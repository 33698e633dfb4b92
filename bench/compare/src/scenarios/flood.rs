//! A SYN flood, as fast as one CPU can send it. It exists only between the two hosts of a testbed,
//! and its sources are spare addresses of their own prefix.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt_netns::Testbed;
use shunt_wire::{
    Envelope, Flags, FlowKey, Header, Hop, OptionList, Seq, SynOptions, Timestamps, write_segment,
};
use shunt_xdp::{Action, CookieSettings, LoadOptions, Role, Steering};
use shunt_xsk::{BATCH, Options};

use super::kernel_client::KernelClient;
use crate::harness::Harness;
use crate::results::{Findings, Goal};
use crate::servers::http_address;
use crate::servers::{MIB, Program, Server};

const SOURCES: u32 = 64;
/// Frames to this address are dropped by whichever host gets them.
const UNUSED_MAC: [u8; 6] = [2, 0, 0, 0, 1, 0];
const CONNECT_INTERVAL: Duration = Duration::from_millis(1);
/// Less than the second after which Linux sends its SYN again.
const FIRST_TRY: Duration = Duration::from_millis(900);

const ESTABLISHED: u32 = 32;
const ESTABLISHED_TIMEOUT: Duration = Duration::from_secs(30);
const DIED: &str = "the clients' thread died";

const RATE: &str = "SYNs/s";
const CPU: &str = "ns of CPU a SYN, both cores";
const NET_CPU: &str = "ns beyond the flood's own";
const SUCCEEDED: &str = "% of connections at the first try";
const RESENT: &str = "% of open connections' requests sent again";
const GROWTH: &str = "MiB of growth";

const IN_XDP: &str = "XDP cookies";
const LINUX: &str = "Linux with syncookies";

#[derive(Clone, Copy, PartialEq)]
enum Defence {
    Xdp,
    Workers(u32),
    Linux,
}

/// A name, who answers, and the most SYNs a second. The fastest flood is more than one CPU can
/// take from the veth's ring, which then drops real clients' frames too.
const CASES: [(&str, Defence, f64); 6] = [
    (IN_XDP, Defence::Xdp, f64::MAX),
    (
        "XDP cookies, 100,000 SYNs a second",
        Defence::Xdp,
        100_000.0,
    ),
    ("the worker's cookies", Defence::Workers(1), f64::MAX),
    ("two workers' cookies", Defence::Workers(2), f64::MAX),
    (LINUX, Defence::Linux, f64::MAX),
    (
        "Linux with syncookies, 100,000 SYNs a second",
        Defence::Linux,
        100_000.0,
    ),
];

fn source(bed: &Testbed, number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(bed.client.ipv4().to_bits() & !0xffff | 0x200 | (number % SOURCES))
}

/// Writes SYN number `number`, with the options that Linux sends.
fn write_syn(room: &mut [u8], bed: &Testbed, to: [u8; 6], number: u32) -> usize {
    let port = 1024 + (number / SOURCES % 64_000) as u16;
    let flow = FlowKey::new(
        (source(bed, number), port).into(),
        http_address(&bed.server),
    );
    let header = Header {
        seq: Seq(number.reverse_bits()),
        flags: Flags::SYN,
        window: u16::MAX,
        ..Header::default()
    };
    let offer = SynOptions {
        mss: Some(1460),
        window_scale: Some(7),
        sack_permitted: true,
        fast_open: None,
    };
    let options = OptionList::for_syn(&offer, Some(Timestamps { value: 1, echo: 0 }));
    let envelope = Envelope::new(UNUSED_MAC, Hop::untagged(to), &flow);
    write_segment(room, &envelope, &header, options.as_bytes(), &[])
}

/// Every server gets a next hop for the flood's sources, so that it sends each answer.
fn prepare(bed: Testbed, takes_xdp_tx: bool) -> io::Result<Testbed> {
    if takes_xdp_tx {
        bed.client.set_offloads("gro on")?;
    }
    let (first, interface) = (source(&bed, 0), bed.server.interface());
    let mac = UNUSED_MAC.map(|byte| format!("{byte:02x}")).join(":");
    (bed.server).run(&format!(
        "ip neighbour add {first} lladdr {mac} dev {interface}"
    ))?;
    (bed.server).run(&format!("ip route add {first}/24 via {first}"))?;
    bed.server.set_sysctl("ipv4/tcp_syncookies", "2")?;
    Ok(bed)
}

/// Floods the MAC address `to` with at most `limit` SYNs a second. Returns their rate and the
/// nanoseconds of CPU for each.
fn flood(
    harness: &Harness,
    bed: &Testbed,
    to: [u8; 6],
    time: Duration,
    limit: f64,
) -> io::Result<(f64, f64)> {
    harness.as_client(bed, || {
        let opened = shunt_xsk::open(bed.client.interface(), 0, &Options::default());
        let (_receiver, mut transmitter) = opened.map_err(io::Error::other)?;
        transmitter.drop_refused_frames();
        let (start, busy_before, mut number) = (Instant::now(), harness.busy_time()?, 0);
        while start.elapsed() < time {
            if f64::from(number) > limit * start.elapsed().as_secs_f64() {
                thread::sleep(Duration::from_micros(100));
                continue;
            }
            for _ in 0..BATCH {
                let Some(room) = transmitter.frame() else {
                    break;
                };
                let len = write_syn(room, bed, to, number);
                transmitter.commit(len);
                number += 1;
            }
            transmitter.flush()?;
        }
        let (busy, counters) = (harness.busy_time()? - busy_before, transmitter.counters());
        let syns = (counters.frames - counters.dropped - counters.frames_in_flight) as f64;
        Ok((syns / time.as_secs_f64(), busy.as_nanos() as f64 / syns))
    })
}

fn request_once(server: SocketAddr) -> io::Result<()> {
    let mut client = KernelClient::new(TcpStream::connect_timeout(&server, FIRST_TRY)?, FIRST_TRY)?;
    client.get_plaintext("Connection: close\r\n")?;
    client.await_close()
}

/// Starts connections at a steady rate until the flood is `over`, however long the earlier ones take.
/// Returns how many were tried, and how many failed.
fn keep_connecting(server: SocketAddr, over: &AtomicBool) -> (f64, f64) {
    let (start, mut tried, failed) = (Instant::now(), 0, AtomicU32::new(0));
    thread::scope(|scope| {
        while !over.load(Ordering::Relaxed) {
            scope.spawn(|| {
                failed.fetch_add(request_once(server).is_err().into(), Ordering::Relaxed)
            });
            tried += 1;
            thread::sleep((tried * CONNECT_INTERVAL).saturating_sub(start.elapsed()));
        }
    });
    (tried.into(), failed.into_inner().into())
}

/// Connections that were open before the flood each ask every few milliseconds until it is `over`.
/// Returns the percentage of requests for which the client had to send something again.
fn keep_requesting(established: Vec<KernelClient>, over: &AtomicBool) -> io::Result<f64> {
    let ask = |mut client: KernelClient| {
        let (mut asked, mut repeated, mut so_far) = (0.0, 0.0, 0);
        while !over.load(Ordering::Relaxed) {
            client.get_plaintext("")?;
            let before = std::mem::replace(&mut so_far, client.retransmissions()?);
            asked += 1.0;
            repeated += f64::from(so_far != before);
            thread::sleep(ESTABLISHED * CONNECT_INTERVAL);
        }
        io::Result::Ok((asked, repeated))
    };
    thread::scope(|scope| {
        let start = |client| scope.spawn(move || ask(client));
        let (mut asked, mut repeated) = (0.0, 0.0);
        for thread in established.into_iter().map(start).collect::<Vec<_>>() {
            let counts = thread.join().map_err(|_| io::Error::other(DIED))??;
            (asked, repeated) = (asked + counts.0, repeated + counts.1);
        }
        Ok(100.0 * repeated / asked)
    })
}

/// Clients on the Linux stack keep connecting from before the first SYN of the flood to its last.
fn real_clients(
    harness: &Harness,
    findings: &mut Findings,
    (subject, defence, limit): (&str, Defence, f64),
) -> io::Result<()> {
    let (bed, cpu) = match defence {
        Defence::Workers(queues @ 2..) => (Testbed::builder().queues(queues).build()?, None),
        _ => (harness.testbed()?, Some(harness.server_cpu)),
    };
    let bed = prepare(bed, !matches!(defence, Defence::Workers(_)))?;
    let running = if defence == Defence::Linux {
        // Only then has a veth a ring, as a NIC has. Without one it slows the flood to its own pace.
        bed.server.set_offloads("gro on")?;
        Server::EPOLL.start(&bed.server, cpu)?
    } else {
        Server::SHUNT.start(&bed.server, cpu)?
    };
    let (before, address) = (running.resident_bytes()?, http_address(&bed.server));
    let (over, lost_before) = (AtomicBool::new(false), link_drops(&bed)?);
    let client = |_| KernelClient::new(TcpStream::connect(address)?, ESTABLISHED_TIMEOUT);
    let established =
        (bed.client).enter(|| (0..ESTABLISHED).map(client).collect::<io::Result<_>>())?;
    let (flooded, connections, resent) = thread::scope(|scope| {
        let resent = scope.spawn(|| keep_requesting(established, &over));
        let connections = scope.spawn(|| bed.client.enter(|| keep_connecting(address, &over)));
        let flooded = flood(harness, &bed, bed.server.mac(), harness.seconds(2.5), limit);
        over.store(true, Ordering::Relaxed);
        (flooded, connections.join(), resent.join())
    });
    let (rate, _) = flooded?;
    let (tried, failed) = connections.map_err(|_| io::Error::other(DIED))?;
    let resent = resent.map_err(|_| io::Error::other(DIED))??;
    if running.process.output().contains("now answers SYNs") != (defence == Defence::Xdp) {
        return Err(io::Error::other(format!(
            "{subject} did not meet the flood"
        )));
    }
    let subject = format!("Real clients, {subject}");
    findings.sample(&subject, RATE, rate);
    findings.sample(
        &subject,
        "frames the link dropped",
        link_drops(&bed)? - lost_before,
    );
    findings.sample(&subject, "connections", tried);
    findings.sample(&subject, "of them failed", failed);
    findings.sample(&subject, SUCCEEDED, 100.0 * (1.0 - failed / tried));
    findings.sample(&subject, RESENT, resent);
    let growth = (running.resident_bytes()? - before) / MIB;
    findings.sample(&subject, GROWTH, growth);
    Ok(())
}

/// On a veth one CPU both sends the flood and answers it, so a flood that nobody answers is
/// measured too, and taken off.
fn cost(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    const FORCED: Program = Program::Built("shunt", &["serve", "--xdp-cookies", "always"]);
    let time = harness.seconds(1.5);
    let (rate, own) = flood(
        harness,
        &prepare(harness.testbed()?, true)?,
        UNUSED_MAC,
        time,
        f64::MAX,
    )?;
    findings.sample("Nobody answers", RATE, rate);
    findings.sample("Nobody answers", CPU, own);
    for (name, program) in [(IN_XDP, FORCED), (LINUX, Server::EPOLL.program)] {
        let bed = prepare(harness.testbed()?, true)?;
        let _running = harness.start(&Server::new(name, program), &bed)?;
        let (rate, cpu) = flood(harness, &bed, bed.server.mac(), time, f64::MAX)?;
        if client_counter(&bed, "rx", "packets")? < 0.99 * rate * time.as_secs_f64() {
            return Err(io::Error::other(format!("{name} left SYNs unanswered")));
        }
        findings.sample(name, RATE, rate);
        findings.sample(name, CPU, cpu);
        findings.sample(name, NET_CPU, cpu - own);
    }
    Ok(())
}

fn client_counter(bed: &Testbed, direction: &str, name: &str) -> io::Result<f64> {
    let show = format!("ip -json -stats link show dev {}", bed.client.interface());
    let links: serde_json::Value = serde_json::from_str(&bed.client.run(&show)?)?;
    let count = links[0]["stats64"][direction][name].as_f64();
    count.ok_or(io::Error::other("`ip` gave no count of packets"))
}

/// Frames from the client that found the veth's ring full, and so never reached the server.
fn link_drops(bed: &Testbed) -> io::Result<f64> {
    client_counter(bed, "tx", "dropped")
}

/// The program turns its input into the answer, so each run needs a call of its own, and its time
/// includes reading the clock.
fn program_alone(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let (bed, mut frame) = (harness.testbed()?, [0; 128]);
    let mut run = || -> Result<Vec<_>, shunt_xdp::Error> {
        let steering = Steering::load(LoadOptions::default())?;
        let server = http_address(&bed.server);
        steering.set_addresses(&[server.ip()])?;
        steering.steer(None, server.port(), Role::Listener)?;
        steering.set_cookies(Some(CookieSettings {
            hop_limits: [64; 2],
            epoch: 0,
            key: [1, 2],
            timestamp_key: [3, 4],
            mtu: 1500,
            accept_unfinished_checksums: false,
            only_in_bursts: false,
        }))?;
        let one = |number| {
            let len = write_syn(&mut frame, &bed, bed.server.mac(), number);
            steering.test_run(&frame[..len], 1)
        };
        (0..20_000).map(one).collect()
    };
    let mut runs = run().map_err(io::Error::other)?;
    if runs.iter().any(|run| run.action != Action::Transmit) {
        return Err(io::Error::other("the program did not answer"));
    }
    runs.sort_by_key(|run| run.duration);
    let median = runs[runs.len() / 2].duration.as_nanos() as f64;
    findings.sample(IN_XDP, "ns in BPF_PROG_TEST_RUN", median);
    Ok(())
}

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    for _ in harness.rounds(3) {
        for case in CASES {
            real_clients(harness, findings, case)?;
        }
        cost(harness, findings)?;
        program_alone(harness, findings)?;
    }
    for (defence, ..) in CASES.iter().filter(|case| case.1 != Defence::Linux) {
        let subject = format!("Real clients, {defence}");
        let measure = format!("Connections at the first try in a SYN flood, {defence}");
        let share = findings.median(&subject, SUCCEEDED)?;
        findings.target(&measure, share, "%", Goal::AtLeast(99.9));
        let measure = format!("Growth of resident memory in a SYN flood, {defence}");
        let growth = findings.median(&subject, GROWTH)?;
        findings.target(&measure, growth, " MiB", Goal::Below(8.0));
    }
    let on_linux = findings.median(&format!("Real clients, {LINUX}"), RESENT)?;
    for (defence, ..) in
        (CASES.iter()).filter(|case| case.1 != Defence::Linux && case.2 == f64::MAX)
    {
        let resent = findings.median(&format!("Real clients, {defence}"), RESENT)?;
        let measure = format!("Open connections' losses in the fastest SYN flood, {defence}");
        findings.target(
            &measure,
            resent - on_linux,
            " points above Linux",
            Goal::AtMost(0.0),
        );
    }
    let measure = "CPU for each flood SYN, XDP cookies";
    findings.compare(measure, [IN_XDP, LINUX], NET_CPU, Goal::AtMost(0.5))
}
