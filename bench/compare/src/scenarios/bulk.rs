//! One connection between a Linux client and a server that only sends or only receives.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use shunt_netns::{Host, Testbed};

use crate::harness::Harness;
use crate::peers::{SINK_PORT, SOURCE_PORT, check};
use crate::results::{Findings, Goal};
use crate::servers::{Program, Server};

pub const LINUX: Server = Server::new("Linux", Program::Peer("bulk-linux"));
const BLOCK: usize = 128 << 10;
/// How often a blocked client looks at the time.
const TIMEOUT: Duration = Duration::from_millis(20);

/// As the server sees it.
#[derive(Clone, Copy)]
pub enum Direction {
    Sending,
    Receiving,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Sending, Self::Receiving];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sending => "sending",
            Self::Receiving => "receiving",
        }
    }

    /// The bits a second that arrive in order, from the end of the handshake. Call it in the
    /// client's namespace.
    pub fn goodput(self, server: &Host, time: Duration) -> io::Result<f64> {
        let port = match self {
            Self::Sending => SOURCE_PORT,
            Self::Receiving => SINK_PORT,
        };
        let address = (server.ipv4(), port).into();
        let mut stream = TcpStream::connect_timeout(&address, Duration::from_secs(10))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        let (mut block, mut bytes) = (vec![1; BLOCK], 0);
        let start = Instant::now();
        while start.elapsed() < time {
            let moved = match self {
                Self::Sending => stream.read(&mut block),
                Self::Receiving => stream.write(&block),
            };
            match moved {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => bytes += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok((bytes - unacknowledged(&stream)?) as f64 * 8.0 / start.elapsed().as_secs_f64())
    }
}

fn unacknowledged(stream: &TcpStream) -> io::Result<usize> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the request writes one integer, and `bytes` outlives the call.
    check(unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes as usize)
}

pub fn use_cubic(bed: &Testbed) -> io::Result<()> {
    let mut hosts = [&bed.server, &bed.client]
        .into_iter()
        .chain(&bed.competitor);
    hosts.try_for_each(|host| host.set_congestion_control("cubic"))
}

pub fn on_veth(harness: &Harness, findings: &mut Findings) -> io::Result<()> {
    let shunt = Server::new("Shunt", Program::Peer("bulk-shunt"));
    let offloaded = Server::new("Linux with TSO", LINUX.program);
    let shunt_offloaded = Server::new("Shunt with TSO", shunt.program);
    let quantity = |direction: Direction| format!("Gbit/s {}", direction.name());
    for _ in harness.rounds(5) {
        for (server, offloads) in [
            (shunt, false),
            (LINUX, false),
            (shunt_offloaded, true),
            (offloaded, true),
        ] {
            let bed = if offloads {
                Testbed::new()
            } else {
                harness.testbed()
            }?;
            use_cubic(&bed)?;
            let _running = harness.start(&server, &bed)?;
            for direction in Direction::BOTH {
                let transfer = || direction.goodput(&bed.server, harness.seconds(1.0));
                let goodput = harness.as_client(&bed, transfer)?;
                findings.sample(server.name, &quantity(direction), goodput / 1e9);
            }
        }
    }
    for direction in Direction::BOTH {
        let measure = format!("Bulk transfer without offloads, {}", direction.name());
        let names = [shunt.name, LINUX.name];
        findings.compare(&measure, names, &quantity(direction), Goal::AtLeast(0.9))?;
    }
    findings.compare(
        "Bulk transfer with default offloads, sending",
        [shunt_offloaded.name, offloaded.name],
        &quantity(Direction::Sending),
        Goal::AtLeast(0.5),
    )
}
