//! A stream's addresses, options and figures.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

use shunt_runtime::channels::{from_keepalive, to_millis};
use socket2::SockRef;

use super::kernel;
use super::stream::Socket::{Kernel, Stack};
use super::stream::TcpStream;
use crate::{Keepalive, Status};

impl TcpStream {
    /// Our address and port.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Stack(stream) => Ok(stream.addresses()[0]),
            Kernel(stream, client) => stream.local_addr().map(|at| as_stack(at, client.is_some())),
        }
    }

    /// The peer's address and port.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Stack(stream) => Ok(stream.addresses()[1]),
            Kernel(stream, client) => stream.peer_addr().map(|at| as_stack(at, client.is_some())),
        }
    }

    /// Its state, round-trip time, windows and retransmissions.
    ///
    /// On a thread other than its worker's, this blocks until that worker's next turn.
    pub fn status(&self) -> io::Result<Status> {
        match &self.0 {
            Stack(stream) => stream.status(),
            Kernel(stream, _) => kernel::status(stream),
        }
    }

    /// The error that ended the connection, unless a read or a write has already returned it.
    pub fn take_error(&self) -> io::Result<Option<io::Error>> {
        match &self.0 {
            Stack(stream) => Ok(stream.take_error()),
            Kernel(stream, _) => stream.take_error(),
        }
    }

    /// Whether Nagle's algorithm is off. As with tokio, the algorithm is on by default.
    pub fn nodelay(&self) -> io::Result<bool> {
        match &self.0 {
            Stack(stream) => Ok(stream.options().nodelay),
            Kernel(stream, _) => stream.nodelay(),
        }
    }

    /// With `true`, small writes leave without waiting for earlier ones to be acknowledged.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        match &self.0 {
            Stack(stream) => {
                stream.change_options(move |options| options.nodelay = nodelay);
                Ok(())
            }
            Kernel(stream, _) => stream.set_nodelay(nodelay),
        }
    }

    /// The time to live of the packets that we send.
    pub fn ttl(&self) -> io::Result<u32> {
        match &self.0 {
            Stack(stream) => stream.ttl_in_force(),
            Kernel(stream, _) => stream.ttl(),
        }
    }

    /// Sets the time to live, from 1 to 255. On the stack it is the IPv6 hop limit too.
    pub fn set_ttl(&self, ttl: u32) -> io::Result<()> {
        match &self.0 {
            Stack(stream) => {
                let ttl = hop_limit(ttl)?;
                stream.change_options(move |options| options.hop_limit = ttl);
                Ok(())
            }
            Kernel(stream, _) => stream.set_ttl(ttl),
        }
    }

    /// Sends keep-alive probes while the connection is idle. This is off by default.
    pub fn set_keepalive(&self, keepalive: Option<Keepalive>) -> io::Result<()> {
        match &self.0 {
            Stack(stream) => {
                let keepalive = keepalive.map(|keepalive| from_keepalive(keepalive.0));
                stream.change_options(move |options| options.keepalive = keepalive);
                Ok(())
            }
            Kernel(stream, _) => kernel::set_keepalive(stream, keepalive),
        }
    }

    /// See [`Connection::set_user_timeout`](crate::Connection::set_user_timeout).
    pub fn set_user_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        match &self.0 {
            Stack(stream) => {
                stream.change_options(move |options| {
                    options.user_timeout_ms = timeout.map_or(0, to_millis)
                });
                Ok(())
            }
            Kernel(stream, _) => SockRef::from(stream).set_tcp_user_timeout(timeout),
        }
    }

    /// Zero after [`set_zero_linger`](Self::set_zero_linger).
    pub fn linger(&self) -> io::Result<Option<Duration>> {
        match &self.0 {
            Stack(stream) => Ok(stream.has_zero_linger().then_some(Duration::ZERO)),
            Kernel(stream, _) => stream.linger(),
        }
    }

    /// With a time of zero, dropping the stream resets the connection. On Shunt's TCP, any other
    /// time acts like `None`: the drop never blocks, and written data is delivered afterwards.
    pub fn set_linger(&self, time: Option<Duration>) -> io::Result<()> {
        match &self.0 {
            Stack(stream) => {
                stream.set_zero_linger(time == Some(Duration::ZERO));
                Ok(())
            }
            Kernel(stream, _) => SockRef::from(stream).set_linger(time),
        }
    }

    /// Makes dropping the stream reset the connection.
    pub fn set_zero_linger(&self) -> io::Result<()> {
        self.set_linger(Some(Duration::ZERO))
    }
}

pub(super) fn hop_limit(ttl: u32) -> io::Result<u8> {
    let limit = u8::try_from(ttl).ok().filter(|limit| *limit > 0);
    let message = || format!("{ttl} is no time to live: use 1 to 255");
    limit.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, message()))
}

/// All clients of one of the stack's listeners look alike, and the stack never maps IPv4 into IPv6.
fn as_stack(address: SocketAddr, from_stacks_listener: bool) -> SocketAddr {
    match from_stacks_listener {
        true => shunt_host::zone::canonical(address),
        false => address,
    }
}

impl fmt::Debug for TcpStream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("TcpStream")
            .field("local", &self.local_addr().ok())
            .field("peer", &self.peer_addr().ok())
            .finish()
    }
}
