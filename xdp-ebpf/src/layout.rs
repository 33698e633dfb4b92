//! The keys and values of the program's maps, as `bpf/maps.h` defines them.

use std::net::IpAddr;

use aya::maps::{Map, MapError};
use aya::{Ebpf, Pod};

use crate::Error;

pub(crate) type Address = [u8; 16];

pub(crate) fn address(ip: IpAddr) -> Address {
    match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    }
}

/// What a frame is addressed to: a MAC address and then a VLAN ID, as on the wire.
pub(crate) fn mac_vlan([a, b, c, d, e, f]: [u8; 6], vlan: Option<u16>) -> [u8; 8] {
    let [high, low] = vlan.unwrap_or(0).to_be_bytes();
    [a, b, c, d, e, f, high, low]
}

/// The most devices under one interface.
pub const MAX_DEVICES: usize = 16;
/// Queue numbers must be below this.
pub const MAX_QUEUES: u32 = 1024;
/// The most prefixes that can have a [`Verdict`].
pub const MAX_SOURCE_RULES: usize = 1 << 20;
/// The most routes that the program can hold for its cookies.
pub const MAX_ROUTES: usize = 512;

pub(crate) const PORT_ROLE_MASK: u8 = 3;
pub(crate) const PORT_HAS_ENDPOINTS: u8 = 4;
pub(crate) const PORT_IPV4_LISTENER: u8 = 8;
pub(crate) const PORT_IPV6_LISTENER: u8 = 16;
pub(crate) const PORT_HAS_KERNEL_CONNECTIONS: u8 = 32;
pub(crate) const PORTS_PER_BLOCK: usize = 64;
pub(crate) type PortBlock = [u8; PORTS_PER_BLOCK];

pub(crate) const OWNER_ALIVE: u32 = 0;
pub(crate) const OWNER_ENABLED: u32 = 1;

/// What happens to a source's segments. The values are those of `enum verdict`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Allow = 1,
    Deny = 2,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Endpoint {
    pub address: Address,
    pub port: u32,
}

/// A `struct prefix` without its length, which aya puts in front.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub is_ipv6: u32,
    pub address: Address,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub unlisted_source: u8,
    /// 0 for off, 1 for on, 2 for only in bursts.
    pub cookies: u8,
    pub cookie_slot: u8,
    pub route_slot: u8,
    pub routes: [u16; 2],
    pub devices: [DeviceSlot; MAX_DEVICES],
    /// IPv4, then IPv6.
    pub first_addresses: [FirstAddresses; 2],
}

#[repr(C)]
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct FirstAddresses {
    addresses: [Address; 4],
    pub count: u8,
    padding: [u8; 7],
}

impl FirstAddresses {
    pub(crate) fn of(all: impl Iterator<Item = IpAddr>) -> Self {
        let mut first = Self::default();
        for (place, ip) in first.addresses.iter_mut().zip(all) {
            *place = address(ip);
            first.count += 1;
        }
        first
    }
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub(crate) struct DeviceSlot {
    pub mac_vlan: [u8; 8],
    pub own_mac_vlan: [u8; 8],
    pub ifindex: u32,
    pub counts_frames: u32,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub first_local: [u64; 2],
    pub last_local: [u64; 2],
    pub remote: [u64; 2],
    pub gateway: [u8; 6],
    pub mss: u16,
    pub hop: u64,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct CookieEpoch {
    pub key: [u64; 2],
    pub timestamp_key: [u64; 2],
    pub unix_time_at_boot: u64,
    pub mtu: u32,
    pub accept_unfinished_checksums: u8,
    pub has_md5_peers: u8,
    pub hop_limits: [u8; 2],
}

// SAFETY: `repr(C)`, integers only, no padding.
unsafe impl Pod for Endpoint {}
// SAFETY: `repr(C)`, integers only, no padding.
unsafe impl Pod for Source {}
// SAFETY: `repr(C)`, integers only, no padding.
unsafe impl Pod for Settings {}
// SAFETY: `repr(C)`, integers only, no padding.
unsafe impl Pod for CookieEpoch {}
// SAFETY: `repr(C)`, integers only, no padding.
unsafe impl Pod for Route {}

/// Takes a map out of the object. Fails if its kind, key size or value size is not `T`'s.
pub(crate) fn take_map<T>(object: &mut Ebpf, name: &str) -> Result<T, Error>
where
    T: TryFrom<Map, Error = MapError>,
{
    let missing = || MapError::InvalidName { name: name.into() };
    object
        .take_map(name)
        .ok_or_else(missing)
        .and_then(T::try_from)
        .map_err(Error::while_trying_to("open a map of the XDP program"))
}
