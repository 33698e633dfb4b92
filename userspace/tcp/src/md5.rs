//! TCP-MD5 (RFC 2385): the peers that have a key, and the check of their segments.
//!
//! Every segment to such a peer is signed once its frame is finished, so the code that builds
//! segments only has to leave room. Every segment from such a peer is checked before it can change
//! any state or draw a reply.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use shunt_wire::{Address, Flags, FlowKey, Segment, md5};

use crate::Discard;

type KeysByNetwork = BTreeMap<u128, Box<[u8]>>;

/// The keys of peers, by prefix. The longest prefix that matches decides.
#[derive(Clone, Default)]
pub struct Md5Keys {
    /// By whether they are IPv4, and by their number of host bits.
    tables: BTreeMap<(bool, u8), KeysByNetwork>,
}

fn network_of(address: Address, host_bits: u8) -> u128 {
    address.number() & u128::MAX.checked_shl(host_bits.into()).unwrap_or(0)
}

fn address_bits(is_v4: bool) -> u8 {
    if is_v4 { 32 } else { 128 }
}

impl Md5Keys {
    /// Replaces an earlier key for the same prefix.
    pub fn insert(&mut self, network: IpAddr, length: u8, key: &[u8]) {
        let host_bits = address_bits(network.is_ipv4()).saturating_sub(length);
        let table = self.tables.entry((network.is_ipv4(), host_bits));
        (table.or_default()).insert(network_of(network.into(), host_bits), key.into());
    }

    /// Each network, its length and its key.
    pub fn iter(&self) -> impl Iterator<Item = (IpAddr, u8, &[u8])> {
        self.tables.iter().flat_map(|(&(is_v4, host_bits), keys)| {
            keys.iter().map(move |(network, key)| {
                let network = Address(network.to_be_bytes()).to_ip();
                (network, address_bits(is_v4) - host_bits, &**key)
            })
        })
    }

    #[inline(always)]
    pub(crate) fn key_for(&self, flow: &FlowKey) -> Option<&[u8]> {
        if self.tables.is_empty() {
            return None;
        }
        self.find(flow.remote)
    }

    #[cold]
    fn find(&self, peer: Address) -> Option<&[u8]> {
        let mut tables = (self.tables).range((peer.is_v4(), 0)..=(peer.is_v4(), u8::MAX));
        tables.find_map(|(&(_, host_bits), keys)| Some(&**keys.get(&network_of(peer, host_bits))?))
    }

    /// Signs the first `len` bytes of `frame` if the peer has a key. Returns their new length.
    #[inline(always)]
    pub(crate) fn sign(&self, flow: &FlowKey, frame: &mut [u8], len: usize) -> usize {
        self.key_for(flow)
            .map_or(len, |key| md5::sign(frame, len, key))
    }

    /// With no keys, only a SYN with room for a signature and an MSS is searched. That is enough
    /// to show the operator a peer whose key is missing.
    #[inline(always)]
    pub(crate) fn check(&self, frame: &[u8], segment: &Segment<'_>) -> Result<(), Discard> {
        let is_long_syn = segment.raw_options.len() > md5::SPACE.into() && segment.has(Flags::SYN);
        if self.tables.is_empty() && !is_long_syn {
            return Ok(());
        }
        self.check_signature(frame, segment)
    }

    #[cold]
    fn check_signature(&self, frame: &[u8], segment: &Segment<'_>) -> Result<(), Discard> {
        match (self.key_for(&segment.flow), md5::signature(segment)) {
            (None, None) => Ok(()),
            (None, Some(_)) => Err(Discard::Md5Unexpected),
            (Some(_), None) => Err(Discard::Md5Missing),
            (Some(key), Some(_)) if md5::verify(frame, segment, key) => Ok(()),
            (Some(_), Some(_)) => Err(Discard::Md5Mismatch),
        }
    }
}

/// Shows the prefixes, and nothing of their keys.
impl fmt::Debug for Md5Keys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefixes = (self.iter()).map(|(network, length, _)| format!("{network}/{length}"));
        formatter.debug_set().entries(prefixes).finish()
    }
}
