//! The control socket, through which `stats`, `conns`, `top` and `capture` reach a server.
//!
//! Its name is abstract, so it belongs to one network namespace and ends with the server, however
//! that ends. Such a socket has no permissions, so each end checks who the other is.
//!
//! A client sends one [`Request`] as a line of JSON. The server answers with lines that are each a
//! `Result`, the first of which says only whether the request is granted.

mod connections;
mod frames;
pub mod server;
mod snapshot;

use std::io::{self, BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Uid, geteuid};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use shunt_xsk::Nic;

pub use self::connections::{ConnectionInfo, Filter, RoundTrips};
pub use self::frames::{Captured, Frame};
pub use self::snapshot::{Figures, Snapshot, is_drop};

/// Longer than the server waits for a worker.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Answered with a [`Snapshot`].
    Stats,
    /// Answered with [`RoundTrips`], or `None` if there is no connection.
    RoundTrips,
    /// Answered with lists of [`ConnectionInfo`], and then `None`.
    Connections(Filter),
    /// Answered with [`Captured`] records, until the client shuts its side.
    Capture { port: Option<u16> },
}

/// Which server a command is about.
#[derive(clap::Args)]
pub struct Target {
    /// The interface that the server runs on
    #[arg(long, value_name = "IF")]
    pub iface: String,
}

pub struct Client(BufReader<UnixStream>);

fn address(interface: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("shunt/{interface}"))
}

fn peer_user(stream: &UnixStream) -> io::Result<Uid> {
    Ok(getsockopt(stream, PeerCredentials)?.uid().into())
}

fn write_line(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

impl Target {
    fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect_addr(&address(&self.iface)?)
    }

    pub fn server_process(&self) -> Option<i32> {
        let peer = getsockopt(&self.connect().ok()?, PeerCredentials).ok()?;
        // A process in another PID namespace has no number here.
        Some(peer.pid()).filter(|pid| *pid != 0)
    }

    pub fn request(&self, request: &Request) -> io::Result<Client> {
        let interface = &self.iface;
        let stream = self.connect().map_err(|_| {
            io::Error::other(match Nic::named(interface) {
                Ok(_) => format!("no server runs on {interface}: start one with `shunt serve`"),
                Err(_) => format!(
                    "there is no interface named {interface:?}: choose from `ip -brief link`, or \
                     enter the server's network namespace"
                ),
            })
        })?;
        let (owner, us) = (peer_user(&stream)?, geteuid());
        if owner != us && !us.is_root() {
            return Err(io::Error::other(format!(
                "the server on {interface} belongs to user {owner}: run this with sudo"
            )));
        }
        stream.set_read_timeout(Some(PATIENCE))?;
        // A server that refuses us does not read the request, and its answer says why.
        let _ = write_line(&stream, request);
        let mut client = Client(BufReader::new(stream));
        client.read::<()>()?;
        Ok(client)
    }

    pub fn snapshot(&self) -> io::Result<Snapshot> {
        self.request(&Request::Stats)?.read()
    }
}

impl Client {
    pub fn read<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = String::new();
        let problem = match self.0.read_line(&mut line) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                "the server does not answer: see whether its process is stopped".to_owned()
            }
            _ if !line.ends_with('\n') => "the server has stopped".to_owned(),
            _ => match serde_json::from_str::<Result<T, String>>(&line) {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(problem)) => printable(&problem),
                Err(_) => "the server is of another version: restart it".to_owned(),
            },
        };
        Err(io::Error::other(problem))
    }

    pub fn into_stream(self) -> BufReader<UnixStream> {
        self.0
    }
}

/// Root listens to any user's server, whose words must not be able to drive a terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', "?")
}
