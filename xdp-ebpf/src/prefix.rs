//! Networks, and the program's maps of them.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use aya::Ebpf;
use aya::maps::MapData;
use aya::maps::lpm_trie::{Key, LpmTrie};

use crate::Error;
use crate::layout::{self, Source, take_map};

/// A network such as `192.0.2.0/24` or `2001:db8::/32`. A bare address stands for itself alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    network: IpAddr,
    length: u8,
}

/// Text that is not a [`Prefix`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a prefix: write an address, or a network like 192.0.2.0/24 or 2001:db8::/32")]
pub struct PrefixError(String);

impl Prefix {
    /// Clears the address's bits beyond `length`. `None` if the address has fewer than that.
    pub fn new(address: IpAddr, length: u8) -> Option<Self> {
        let host_bits = u32::from(bits_in(address).checked_sub(length)?);
        let mask = u128::MAX.checked_shl(host_bits).unwrap_or(0);
        let network = match address {
            IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() & mask as u32).into(),
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & mask).to_canonical(),
        };
        // A v4-mapped network has just become the IPv4 network that it means.
        let length = length - (bits_in(address) - bits_in(network));
        Some(Self { network, length })
    }

    /// The one address that it stands for, unless it stands for several.
    pub fn single_address(self) -> Option<IpAddr> {
        (self.host_bits() == 0).then_some(self.network)
    }

    pub fn first_address(self) -> IpAddr {
        self.network
    }

    pub fn length(self) -> u8 {
        self.length
    }

    pub fn is_ipv6(self) -> bool {
        self.network.is_ipv6()
    }

    /// Its addresses, as [`number_of`] gives them.
    pub fn numbers(self) -> RangeInclusive<u128> {
        let first = number_of(self.network);
        first..=first | !u128::MAX.checked_shl(self.host_bits()).unwrap_or(0)
    }

    pub fn contains(self, address: IpAddr) -> bool {
        address.is_ipv4() == self.network.is_ipv4() && self.numbers().contains(&number_of(address))
    }

    fn host_bits(self) -> u32 {
        (bits_in(self.network) - self.length).into()
    }

    fn key(self) -> Key<Source> {
        let source = Source {
            is_ipv6: self.network.is_ipv6().into(),
            address: layout::address(self.network),
        };
        Key::new(8 * size_of::<Source>() as u32 - self.host_bits(), source)
    }
}

/// An address as a number, with IPv4 in its mapped range.
pub fn number_of(address: IpAddr) -> u128 {
    u128::from_be_bytes(layout::address(address))
}

fn bits_in(address: IpAddr) -> u8 {
    if address.is_ipv4() { 32 } else { 128 }
}

impl FromStr for Prefix {
    type Err = PrefixError;

    fn from_str(text: &str) -> Result<Self, PrefixError> {
        let parse = || match text.split_once('/') {
            Some((address, length)) => Self::new(address.parse().ok()?, length.parse().ok()?),
            None => text.parse().ok().and_then(|ip| Self::new(ip, bits_in(ip))),
        };
        parse().ok_or_else(|| PrefixError(text.into()))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.network, self.length)
    }
}

/// A byte for each of some prefixes, of which the longest that matches counts.
pub(crate) struct PrefixMap {
    map: LpmTrie<MapData, Source, u8>,
    /// Those that [`Self::replace`] has set.
    listed: HashSet<Prefix>,
}

impl PrefixMap {
    pub fn new(object: &mut Ebpf, name: &str) -> Result<Self, Error> {
        Ok(Self {
            map: take_map(object, name)?,
            listed: HashSet::new(),
        })
    }

    pub fn set(&mut self, prefix: Prefix, value: Option<u8>) -> Result<(), Error> {
        match value {
            Some(value) => (self.map.insert(&prefix.key(), value, 0))
                .map_err(Error::while_adding_to("prefixes")),
            None => (self.map.remove(&prefix.key())).map_err(Error::while_updating),
        }
    }

    /// Whether [`Self::replace`] has left it empty.
    pub fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    /// Of two values for one prefix, the later counts.
    pub fn replace(&mut self, values: impl Iterator<Item = (Prefix, u8)>) -> Result<(), Error> {
        let wanted: HashMap<_, _> = values.collect();
        for (&prefix, &value) in &wanted {
            self.set(prefix, Some(value))?;
            self.listed.insert(prefix);
        }
        let unwanted = Vec::from_iter(self.listed.extract_if(|old| !wanted.contains_key(old)));
        (unwanted.into_iter()).try_for_each(|prefix| self.set(prefix, None))
    }
}
