//! Where a listener listens.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

/// A port, on one of the host's addresses or on all of them.
///
/// As with a kernel socket, `[::]` stands for every address and `0.0.0.0` for every IPv4 address.
/// A bare port is the same as `[::]`.
///
/// ```
/// use shunt::ListenAddr;
///
/// assert_eq!("8080".parse::<ListenAddr>()?, ListenAddr::from(8080));
/// let one: ListenAddr = "[2001:db8::1]:443".parse()?;
/// assert_eq!(one.port(), 443);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListenAddr {
    ip: IpAddr,
    port: u16,
}

impl ListenAddr {
    /// The address, which is unspecified if it stands for several.
    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Whether a connection to `ip` and `port` is one of this listener's.
    pub fn covers(&self, ip: IpAddr, port: u16) -> bool {
        let family_matches = self.ip.is_ipv6() || ip.is_ipv4();
        self.port == port && (self.ip == ip || self.ip.is_unspecified() && family_matches)
    }

    pub(crate) fn with_port(self, port: u16) -> Self {
        Self { port, ..self }
    }
}

impl From<u16> for ListenAddr {
    fn from(port: u16) -> Self {
        let ip = Ipv6Addr::UNSPECIFIED.into();
        Self { ip, port }
    }
}

impl From<SocketAddr> for ListenAddr {
    fn from(address: SocketAddr) -> Self {
        Self {
            ip: address.ip().to_canonical(),
            port: address.port(),
        }
    }
}

impl From<ListenAddr> for SocketAddr {
    fn from(address: ListenAddr) -> Self {
        Self::new(address.ip, address.port)
    }
}

impl FromStr for ListenAddr {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        text.parse::<u16>()
            .map(Self::from)
            .or_else(|_| text.parse::<SocketAddr>().map(Self::from))
            .map_err(|_| {
                io::Error::new(
                    io::ErrorKind::InvalidInput,
                    "expected a port, or an address and a port, as in 80, 192.0.2.1:80 or \
                     [2001:db8::1]:80",
                )
            })
    }
}

impl fmt::Display for ListenAddr {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::from(*self).fmt(formatter)
    }
}

#[cfg(test)]
mod tests;
