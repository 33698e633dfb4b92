//! The time to the last byte of short replies, with pauses between them, beside Linux CUBIC.
//!
//! Both servers get the same requests after the same pauses, on links that lose, delay and mark
//! the same bytes.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::thread;
use std::time::{Duration, Instant};

use shunt_netns::{Host, Impairment, Testbed};
use socket2::{Domain, Socket, Type};

use super::bulk::use_cubic;
use super::paths::side_by_side;
use crate::harness::Harness;
use crate::peers::EXCHANGE_PORT;
use crate::results::{Findings, Goal};
use crate::servers::{Program, Server};

const SERVERS: [Server; 2] = [
    Server::new("Shunt", Program::Peer("exchange-shunt")),
    Server::new("Linux", Program::Peer("exchange-linux")),
];
const KILOBYTES: [u32; 4] = [1, 10, 50, 200];
const QUANTILES: [(&str, f64); 2] = [("median", 0.5), ("p99", 0.99)];
const CONNECTIONS: u16 = 64;
const EXCHANGES: u32 = 32;
const FIRST_PORT: u16 = 20_000;
const TIMEOUT: Duration = Duration::from_secs(30);

/// The chances of loss, reordering and a mark.
const LINKS: [(&str, [f64; 3]); 4] = [
    ("no loss", [0.0, 0.0, 0.0]),
    ("1% loss", [0.01, 0.0, 0.0]),
    ("2% reordered", [0.0, 0.02, 0.0]),
    ("1% marked", [0.0, 0.0, 0.01]),
];

/// A reply's size in kilobytes, and its milliseconds.
type Timing = (u32, f64);

pub fn run(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let exchanges = if harness.quick {
        EXCHANGES / 2
    } else {
        EXCHANGES
    };
    for (name, [loss, reordering, marking]) in LINKS {
        // The link is fast, so that the connections do not queue behind each other.
        let link = Impairment {
            delay: Duration::from_millis(10),
            bits_per_second: Some(1_000_000_000),
            loss,
            reordering,
            marking,
            ..Impairment::default()
        };
        let timings = side_by_side(&SERVERS, |server| measure(server, link, exchanges))?;
        for (quantile, share) in QUANTILES {
            let mut worst = 0.0;
            for size in KILOBYTES {
                let times = [0, 1].map(|server| time_at(share, size, &timings[server]));
                for (server, time) in SERVERS.iter().zip(times) {
                    let quantity = format!("{} {quantile}", server.name);
                    findings.sample(&format!("{name}, {size} kB"), &quantity, time);
                }
                worst = f64::max(worst, times[0] / times[1]);
            }
            let measure = format!("Time to the last byte, {name}: {quantile}, at the worst size");
            findings.target(&measure, worst, "x Linux", Goal::AtMost(1.1));
        }
    }
    Ok(())
}

fn time_at(share: f64, size: u32, timings: &[Timing]) -> f64 {
    let of_size = timings.iter().filter(|(kilobytes, _)| *kilobytes == size);
    let mut times: Vec<_> = of_size.map(|(_, time)| *time).collect();
    times.sort_by(f64::total_cmp);
    times[(share * times.len() as f64).ceil() as usize - 1]
}

fn measure(server: &Server, link: Impairment, exchanges: u32) -> io::Result<Vec<Timing>> {
    let bed = Testbed::builder().impaired(link).build()?;
    use_cubic(&bed)?;
    bed.client
        .set_sysctl("ipv4/tcp_ecn", if link.marking > 0.0 { "1" } else { "0" })?;
    let _running = server.start(&bed.server, None)?;
    let lanes = bed.link.as_ref().expect("it was asked for");
    lanes.reseed_by_segment(0);
    let ports: Vec<_> = (FIRST_PORT..FIRST_PORT + CONNECTIONS).collect();
    let timings = bed
        .client
        .enter(|| side_by_side(&ports, |port| run_exchanges(&bed.server, *port, exchanges)))?;
    if link.marking > 0.0 && lanes.to_client().marked == 0 {
        return Err(io::Error::other(format!("{} did not use ECN", server.name)));
    }
    Ok(timings.concat())
}

/// Half of the pauses are shorter than a retransmission timeout, and half are longer.
fn run_exchanges(server: &Host, port: u16, exchanges: u32) -> io::Result<Vec<Timing>> {
    let mut rng = fastrand::Rng::with_seed(port.into());
    thread::sleep(Duration::from_millis(rng.u64(..300)));
    let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())?;
    socket.connect_timeout(
        &SocketAddr::from((server.ipv4(), EXCHANGE_PORT)).into(),
        TIMEOUT,
    )?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    socket.set_tcp_nodelay(true)?;
    let mut reply = Vec::new();
    let exchange = |_| {
        let kilobytes = KILOBYTES[rng.usize(..KILOBYTES.len())];
        reply.resize(1000 * kilobytes as usize, 0);
        let start = Instant::now();
        socket.write_all(&(1000 * kilobytes).to_be_bytes())?;
        socket.read_exact(&mut reply)?;
        let time = start.elapsed();
        let pause = if rng.bool() { 1..60 } else { 300..500 };
        thread::sleep(Duration::from_millis(rng.u64(pause)));
        Ok((kilobytes, time.as_secs_f64() * 1e3))
    };
    (0..exchanges).map(exchange).collect()
}
