//! What counts as one client, and what each is allowed.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use shunt_wire::Address;

/// Settings for all engines of a stack together.
#[derive(Clone, Debug)]
pub struct ClientLimits {
    pub max_connections: Option<u32>,
    pub rate: Option<ConnectionRate>,
    /// How many connections a rested client may open at once. By default, the rate's number.
    pub burst: Option<u32>,
    /// Addresses that agree in this many bits are one client.
    pub ipv4_prefix_length: u8,
    pub ipv6_prefix_length: u8,
    pub exempt_ipv4: AddressRanges,
    pub exempt_ipv6: AddressRanges,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct ConnectionRate {
    pub connections: u32,
    pub per: Duration,
}

impl Default for ClientLimits {
    fn default() -> Self {
        Self {
            max_connections: None,
            rate: None,
            burst: None,
            ipv4_prefix_length: 32,
            ipv6_prefix_length: 64,
            exempt_ipv4: AddressRanges::default(),
            exempt_ipv6: AddressRanges::default(),
        }
    }
}

impl ClientLimits {
    /// The first address of the client that `peer` belongs to. `None` if `peer` is exempt.
    #[inline]
    pub(crate) fn client_of(&self, peer: &Address) -> Option<u128> {
        (!self.is_exempt(peer)).then(|| peer.number() & self.masks()[usize::from(peer.is_v4())])
    }

    /// The bits that name a client: for IPv6, and for IPv4.
    pub(super) fn masks(&self) -> [u128; 2] {
        let host_bits = [
            128u8.saturating_sub(self.ipv6_prefix_length),
            32u8.saturating_sub(self.ipv4_prefix_length),
        ];
        host_bits.map(|bits| u128::MAX.checked_shl(bits.into()).unwrap_or(0))
    }

    #[inline]
    pub(super) fn is_exempt(&self, peer: &Address) -> bool {
        match peer.is_v4() {
            true => self.exempt_ipv4.contains(peer.number()),
            false => self.exempt_ipv6.contains(peer.number()),
        }
    }
}

/// A set of addresses, as [`Address::number`] gives them.
#[derive(Clone, Default, Debug)]
pub struct AddressRanges(Arc<[RangeInclusive<u128>]>);

impl AddressRanges {
    #[inline]
    fn contains(&self, number: u128) -> bool {
        let after = self.0.partition_point(|range| *range.start() <= number);
        self.0[..after]
            .last()
            .is_some_and(|range| number <= *range.end())
    }
}

impl FromIterator<RangeInclusive<u128>> for AddressRanges {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u128>>>(ranges: I) -> Self {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_unstable_by_key(|range| *range.start());
        ranges.dedup_by(|next, kept| {
            let overlaps = next.start() <= kept.end();
            if overlaps {
                *kept = *kept.start()..=*kept.end().max(next.end());
            }
            overlaps
        });
        Self(ranges.into())
    }
}
