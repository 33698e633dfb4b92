//! Where a listener listens.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use crate::zone;

/// A port, on one of the host's addresses or on all of them.
///
/// As with a kernel socket, `[::]` stands for every address and `0.0.0.0` for every IPv4 address.
/// A bare port is the same as `[::]`.
///
/// A link-local address may have a zone, as in `[fe80::1%eth0]:80`, which must be the stack's
/// interface. For that reason, comparisons leave the zone out.
///
/// ```
/// use shunt::ListenAddr;
///
/// assert_eq!("8080".parse::<ListenAddr>()?, ListenAddr::from(8080));
/// let one: ListenAddr = "[2001:db8::1]:443".parse()?;
/// assert_eq!(one.port(), 443);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Eq)]
pub struct ListenAddr {
    ip: IpAddr,
    port: u16,
    zone: u32,
    /// `[::]` stands for the IPv6 addresses alone.
    only_v6: bool,
}

impl PartialEq for ListenAddr {
    fn eq(&self, other: &Self) -> bool {
        (self.ip, self.port, self.only_v6) == (other.ip, other.port, other.only_v6)
    }
}

impl Hash for ListenAddr {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.ip, self.port).hash(state);
    }
}

impl ListenAddr {
    /// The IP address. For a wildcard, this is the unspecified address.
    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Whether this listener accepts connections to `ip` and `port`.
    pub fn covers(&self, ip: IpAddr, port: u16) -> bool {
        let family_matches = match ip {
            IpAddr::V4(_) => !self.only_v6,
            IpAddr::V6(_) => self.ip.is_ipv6(),
        };
        self.port == port && (self.ip == ip || self.ip.is_unspecified() && family_matches)
    }

    /// As a kernel socket with `IPV6_V6ONLY`.
    #[doc(hidden)]
    pub fn without_ipv4(self) -> Self {
        let only_v6 = self.ip == Ipv6Addr::UNSPECIFIED;
        Self { only_v6, ..self }
    }

    #[doc(hidden)]
    pub fn is_without_ipv4(&self) -> bool {
        self.only_v6
    }

    pub(crate) fn with_port(self, port: u16) -> Self {
        Self { port, ..self }
    }
}

impl From<u16> for ListenAddr {
    fn from(port: u16) -> Self {
        let ip = Ipv6Addr::UNSPECIFIED.into();
        Self {
            ip,
            port,
            zone: 0,
            only_v6: false,
        }
    }
}

impl From<SocketAddr> for ListenAddr {
    fn from(address: SocketAddr) -> Self {
        Self {
            ip: address.ip().to_canonical(),
            port: address.port(),
            zone: zone::of(address),
            only_v6: false,
        }
    }
}

impl From<ListenAddr> for SocketAddr {
    fn from(address: ListenAddr) -> Self {
        zone::on_link(Self::new(address.ip, address.port), address.zone)
    }
}

impl FromStr for ListenAddr {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        if let Ok(port) = text.parse::<u16>() {
            return Ok(port.into());
        }
        let address = zone::parse(text).ok_or_else(|| {
            io::Error::new(
                io::ErrorKind::InvalidInput,
                "expected a port, or an address and a port, as in 80, 192.0.2.1:80 or \
                 [2001:db8::1]:80",
            )
        });
        address?.map(Self::from)
    }
}

impl fmt::Display for ListenAddr {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::from(*self).fmt(formatter)
    }
}

#[cfg(test)]
mod tests;
