//! Who a packet is from and for.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// An IP address of either family. IPv4 is held in its IPv4-mapped form.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct Address(pub [u8; 16]);

impl Address {
    const V4_PREFIX: u128 = 0xffff << 80;

    #[inline]
    pub fn from_v4(octets: [u8; 4]) -> Self {
        let low = u128::from(u32::from_le_bytes(octets)) << 96;
        Self((Self::V4_PREFIX | low).to_le_bytes())
    }

    #[inline]
    pub fn is_v4(&self) -> bool {
        self.0[8..12] == [0, 0, 0xff, 0xff] && self.0[..8] == [0; 8]
    }

    #[inline]
    pub fn v4_octets(&self) -> [u8; 4] {
        [self.0[12], self.0[13], self.0[14], self.0[15]]
    }

    /// In the order of addresses, with IPv4 in its mapped form.
    #[inline]
    pub fn number(&self) -> u128 {
        u128::from_be_bytes(self.0)
    }

    pub fn to_ip(self) -> IpAddr {
        Ipv6Addr::from(self.0).to_canonical()
    }

    /// Whether this can name one host on a link (RFC 1122 §3.2.1.3).
    #[inline]
    pub fn is_unicast(&self) -> bool {
        if self.is_v4() {
            let ip = Ipv4Addr::from(self.v4_octets());
            !(ip.octets()[0] == 0 || ip.is_loopback() || ip.is_multicast() || ip.is_broadcast())
        } else {
            let ip = Ipv6Addr::from(self.0);
            !(ip.is_unspecified() || ip.is_loopback() || ip.is_multicast())
        }
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(ip) => Self::from_v4(ip.octets()),
            IpAddr::V6(ip) => Self(ip.octets()),
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_ip().fmt(f)
    }
}

/// The four numbers that name a connection, as seen from this host.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default, Debug)]
#[repr(C)]
pub struct FlowKey {
    pub local: Address,
    pub remote: Address,
    pub local_port: u16,
    pub remote_port: u16,
}

impl FlowKey {
    pub fn new(local: SocketAddr, remote: SocketAddr) -> Self {
        Self {
            local: local.ip().into(),
            remote: remote.ip().into(),
            local_port: local.port(),
            remote_port: remote.port(),
        }
    }

    /// The same connection as the peer sees it.
    pub fn reversed(&self) -> Self {
        Self {
            local: self.remote,
            remote: self.local,
            local_port: self.remote_port,
            remote_port: self.local_port,
        }
    }

    pub fn local_addr(&self) -> SocketAddr {
        SocketAddr::new(self.local.to_ip(), self.local_port)
    }

    pub fn remote_addr(&self) -> SocketAddr {
        SocketAddr::new(self.remote.to_ip(), self.remote_port)
    }

    #[inline]
    pub fn is_v4(&self) -> bool {
        self.local.is_v4()
    }

    /// Bytes of IP and TCP header in a segment without options.
    pub fn header_overhead(&self) -> u16 {
        if self.is_v4() { 40 } else { 60 }
    }

    /// Addresses, then ports, in network order: the input of keyed hashes.
    pub fn to_bytes(&self) -> [u8; 36] {
        let mut bytes = [0; 36];
        bytes[..16].copy_from_slice(&self.local.0);
        bytes[16..32].copy_from_slice(&self.remote.0);
        bytes[32..34].copy_from_slice(&self.local_port.to_be_bytes());
        bytes[34..].copy_from_slice(&self.remote_port.to_be_bytes());
        bytes
    }

    /// Calls `hash` on the shortest bytes that name the flow. Hashing an IPv4 flow's padding would
    /// take as long again.
    #[inline(always)]
    pub fn hash_with(&self, hash: impl Fn(&[u8]) -> u64) -> u64 {
        if !self.is_v4() {
            return hash(&self.to_bytes());
        }
        let ports = (u32::from(self.local_port) << 16 | u32::from(self.remote_port)).to_be_bytes();
        hash([self.local.v4_octets(), self.remote.v4_octets(), ports].as_flattened())
    }
}

/// The neighbour that a frame came from or goes to.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Hop {
    pub mac: [u8; 6],
    /// The 802.1Q tag control information, or [`Hop::UNTAGGED`].
    pub vlan: u16,
}

impl Hop {
    /// VLAN 4095 is reserved, so no real tag has this value.
    pub const UNTAGGED: u16 = 0xffff;
    /// A neighbour whose address is not known yet.
    pub const UNKNOWN: Self = Self::untagged([0; 6]);

    pub const fn untagged(mac: [u8; 6]) -> Self {
        Self {
            mac,
            vlan: Self::UNTAGGED,
        }
    }
}
