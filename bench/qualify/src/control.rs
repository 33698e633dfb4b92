//! The control connection: lines of JSON over the kernel's TCP, on the interface under test.
//!
//! The server sends a [`Greeting`], and then one [`Reply`] to each [`Request`]. The client always
//! has a request under way or is about to, so either side takes silence for a fault.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::console::{POLL_INTERVAL, would_block};
use crate::machine::Machine;
use crate::report::{Mode, Report, map_strings};

pub const PROTOCOL_VERSION: u32 = 1;
const MAX_MESSAGE: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Greeting {
    /// The client came from this address, which is not the one that the server obeys.
    Refused(IpAddr),
    Welcome {
        version: u32,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Describe,
    /// Replaces whatever serves now. `None` leaves the choice of a mode to Shunt.
    Start {
        mode: Option<Mode>,
        xdp_cookies: bool,
        /// The client's IPv6 address, which is to be served too.
        ipv6: Option<IpAddr>,
    },
    Echo(String),
    /// A line for the server's user.
    Progress(String),
    Counters,
    Stop,
    Finish(Box<Report>),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Description {
        machine: Box<Machine>,
        ipv6: Option<IpAddr>,
        quick: bool,
    },
    Started {
        mode: Mode,
        port: u16,
    },
    /// The driver or the kernel lacks what was asked for.
    Unsupported(String),
    /// The mode did not start or has ended by itself. Nothing is attached now.
    Failed(String),
    Echo(String),
    Counters(Counters),
    Done,
}

/// Since the start of the mode. The kernel's server has only `wrong_uploads`.
#[derive(Default, Serialize, Deserialize)]
pub struct Counters {
    pub frames_of_each_worker: Vec<u64>,
    pub busy_time_of_each_worker: Vec<Duration>,
    pub cookies_sent: u64,
    /// Times that a queue stalled in zero-copy mode, and had to be set up again.
    pub zero_copy_stalls: u64,
    pub wrong_uploads: u64,
    /// The counters of dropped frames that are not zero.
    pub drops: BTreeMap<String, u64>,
}

impl Counters {
    /// Names the workers that have received nothing, if there are any.
    pub fn idle_workers(&self) -> Option<String> {
        let each = self.frames_of_each_worker.iter().enumerate();
        let idle: Vec<_> = each
            .filter(|(_, frames)| **frames == 0)
            .map(|(index, _)| index.to_string())
            .collect();
        let plural = if idle.len() == 1 { "" } else { "s" };
        (!idle.is_empty()).then(|| format!("no frame reached worker{plural} {}", idle.join(", ")))
    }

    pub fn stalls(&self) -> Option<String> {
        (self.zero_copy_stalls > 0)
            .then(|| "a zero-copy queue stalled, and had to be set up again".into())
    }
}

/// A socket for `peer`'s family that uses only `interface`, and whose calls block only briefly.
pub fn socket_on(interface: &str, peer: IpAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address((peer, 0).into()), kind, None)?;
    socket.bind_device(Some(interface.as_bytes()))?;
    socket.set_read_timeout(Some(POLL_INTERVAL))?;
    socket.set_write_timeout(Some(POLL_INTERVAL))?;
    Ok(socket)
}

/// The handshake may still be under way. A read or a write then waits for it.
pub fn start_connecting(interface: &str, server: SocketAddr) -> io::Result<TcpStream> {
    let socket = socket_on(interface, server.ip(), Type::STREAM)?;
    socket.set_tcp_nodelay(true)?;
    match socket.connect(&server.into()) {
        Err(error)
            if !would_block(&error) && error.raw_os_error() != Some(nix::libc::EINPROGRESS) =>
        {
            Err(error)
        }
        _ => Ok(socket.into()),
    }
}

/// No call blocks for long, so that signals and the server's timer are always noticed.
pub struct Channel {
    stream: TcpStream,
    input: Vec<u8>,
    output: Vec<u8>,
    last_message: Instant,
}

impl Channel {
    /// `stream` has the timeouts of [`socket_on`].
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream,
            input: Vec::new(),
            output: Vec::new(),
            last_message: Instant::now(),
        }
    }

    /// What does not fit into the socket now is sent by [`poll`](Self::poll).
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut self.output, message)?;
        self.output.push(b'\n');
        self.last_message = Instant::now();
        self.write_some()
    }

    /// The time since we last sent a message, which is how long the peer has owed us one.
    pub fn silence(&self) -> Duration {
        self.last_message.elapsed()
    }

    fn write_some(&mut self) -> io::Result<()> {
        match self.stream.write(&self.output) {
            Ok(len) => drop(self.output.drain(..len)),
            Err(error) if would_block(&error) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Waits a moment for the next message.
    pub fn poll<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        if !self.output.is_empty() {
            return self.write_some().map(|()| None);
        }
        if !self.input.contains(&b'\n') {
            let mut buffer = [0; 16 << 10];
            match self.stream.read(&mut buffer) {
                Ok(0) => return Err(io::Error::other("the connection was closed")),
                Ok(len) => self.input.extend(&buffer[..len]),
                Err(error) if would_block(&error) => {}
                Err(error) => return Err(error),
            }
        }
        let Some(end) = self.input.iter().position(|byte| *byte == b'\n') else {
            return match self.input.len() {
                0..MAX_MESSAGE => Ok(None),
                _ => Err(unexpected_message()),
            };
        };
        let line: Vec<_> = self.input.drain(..=end).collect();
        let mut value = serde_json::from_slice(&line).map_err(|_| unexpected_message())?;
        // The peer's text goes to a terminal.
        let is_control = |character: char| character.is_control() && character != '\n';
        map_strings(&mut value, &|text| text.replace(is_control, "\u{fffd}"));
        serde_json::from_value(value).map_err(|_| unexpected_message())
    }
}

pub fn unexpected_message() -> io::Error {
    let message = "a message was not understood: run the same version of shunt-bench on both sides";
    io::Error::new(ErrorKind::InvalidData, message)
}
