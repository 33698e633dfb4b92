//! The lists of source prefixes that may, and may not, reach a listener.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use aya::Ebpf;
use aya::maps::MapData;
use aya::maps::lpm_trie::{Key, LpmTrie};

use crate::Error;
use crate::layout::{self, Source, VERDICT_ALLOW, VERDICT_DENY, VERDICT_NONE, take_map};

/// A network such as `192.0.2.0/24` or `2001:db8::/32`. A bare address stands for itself alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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

    fn key(self) -> Key<Source> {
        let host_bits = u32::from(bits_in(self.network) - self.length);
        let source = Source {
            is_ipv6: self.network.is_ipv6().into(),
            address: layout::address(self.network),
        };
        Key::new(8 * size_of::<Source>() as u32 - host_bits, source)
    }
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

pub(crate) struct Filter {
    map: LpmTrie<MapData, Source, u8>,
    listed: HashSet<Prefix>,
}

impl Filter {
    pub fn new(object: &mut Ebpf) -> Result<Self, Error> {
        Ok(Self {
            map: take_map(object, "prefixes")?,
            listed: HashSet::new(),
        })
    }

    /// Replaces the lists, and returns the verdict for a source that is on neither.
    pub fn replace(&mut self, allow: &[Prefix], deny: &[Prefix]) -> Result<u8, Error> {
        let allowed = allow.iter().map(|&prefix| (prefix, VERDICT_ALLOW));
        let denied = deny.iter().map(|&prefix| (prefix, VERDICT_DENY));
        let wanted: HashMap<_, _> = allowed.chain(denied).collect();
        for (&prefix, &verdict) in &wanted {
            self.map
                .insert(&prefix.key(), verdict, 0)
                .map_err(Error::while_adding_to("prefixes"))?;
            self.listed.insert(prefix);
        }
        for prefix in self.listed.extract_if(|old| !wanted.contains_key(old)) {
            self.map
                .remove(&prefix.key())
                .map_err(Error::while_updating)?;
        }
        Ok(match (allow, deny) {
            ([], []) => VERDICT_NONE,
            ([], _) => VERDICT_ALLOW,
            _ => VERDICT_DENY,
        })
    }
}
