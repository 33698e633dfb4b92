//! IPv4 and IPv6 headers.

use crate::{Address, ParseError, checksum};

pub(crate) const ETHERTYPE_IPV4: u16 = 0x0800;
pub(crate) const ETHERTYPE_IPV6: u16 = 0x86dd;
pub(crate) const ETHERTYPE_VLAN: u16 = 0x8100;
pub(crate) const TCP: u8 = 6;
pub(crate) const ICMP: u8 = 1;
pub(crate) const ICMPV6: u8 = 58;
pub(crate) const V4_HEADER: usize = 20;
pub(crate) const V6_HEADER: usize = 40;
pub(crate) const TCP_HEADER: usize = 20;

const HOP_BY_HOP: u8 = 0;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
const MAX_EXTENSION_HEADERS: usize = 4;
const DONT_FRAGMENT: u16 = 0x4000;

/// The `N` bytes at `offset` of a header whose length was checked.
#[inline(always)]
pub(crate) fn field<const N: usize, const LEN: usize>(
    header: &[u8; LEN],
    offset: usize,
) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&header[offset..offset + N]);
    bytes
}

/// The ones'-complement sum of a few whole words, unrolled where it is used.
#[inline(always)]
pub(crate) fn sum_words<const N: usize>(bytes: &[u8; N]) -> u64 {
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|word| u64::from(u32::from_ne_bytes(*word)))
        .sum()
}

/// The part of a pseudo-header's sum that is not the addresses.
#[inline(always)]
pub(crate) fn protocol_sum(protocol: u8, length: usize) -> u64 {
    u64::from((u32::from(protocol) + length as u32).to_be())
}

/// An IP packet that is whole and not a fragment.
pub(crate) struct Datagram<'a> {
    pub source: Address,
    pub destination: Address,
    pub address_sum: u64,
    pub traffic_class: u8,
    pub protocol: u8,
    pub payload: &'a [u8],
}

#[inline(always)]
pub(crate) fn parse_v4(packet: &[u8]) -> Result<Datagram<'_>, ParseError> {
    let header: &[u8; V4_HEADER] = packet.first_chunk().ok_or(ParseError::Malformed)?;
    let total = usize::from(u16::from_be_bytes(field(header, 2)));
    let mut sum = sum_words(header);
    let mut payload = packet.get(V4_HEADER..total).ok_or(ParseError::Malformed)?;
    if header[0] != 0x45 {
        let options;
        (options, payload) = split_v4_options(header[0], payload)?;
        sum += checksum::sum(options);
    }
    if !checksum::is_good(sum) {
        return Err(ParseError::Checksum);
    }
    if u16::from_be_bytes(field(header, 6)) & 0x3fff != 0 {
        return Err(ParseError::Fragment);
    }
    Ok(Datagram {
        source: Address::from_v4(field(header, 12)),
        destination: Address::from_v4(field(header, 16)),
        address_sum: sum_words::<8>(&field(header, 12)),
        traffic_class: header[1],
        protocol: header[9],
        payload,
    })
}

/// Options are ignored, except that source routes are refused (RFC 7126 §4.3 and §4.4).
#[cold]
fn split_v4_options(first_byte: u8, rest: &[u8]) -> Result<(&[u8], &[u8]), ParseError> {
    const SOURCE_ROUTES: [u8; 2] = [131, 137];
    if !(0x46..=0x4f).contains(&first_byte) {
        return Err(ParseError::Malformed);
    }
    let length = usize::from(first_byte & 0xf) * 4 - V4_HEADER;
    let parts = rest.split_at_checked(length).ok_or(ParseError::Malformed)?;
    let mut options = parts.0;
    loop {
        let length = match *options {
            [] | [0, ..] => return Ok(parts),
            [1, ..] => 1,
            [kind, ..] if SOURCE_ROUTES.contains(&kind) => return Err(ParseError::Unsupported),
            [_, length @ 2..=255, ..] => usize::from(length),
            _ => return Err(ParseError::Malformed),
        };
        options = options.get(length..).ok_or(ParseError::Malformed)?;
    }
}

#[inline(always)]
pub(crate) fn parse_v6(packet: &[u8]) -> Result<Datagram<'_>, ParseError> {
    let (header, rest) = packet
        .split_first_chunk::<V6_HEADER>()
        .ok_or(ParseError::Malformed)?;
    let length = usize::from(u16::from_be_bytes(field(header, 4)));
    let (source, destination) = (Address(field(header, 8)), Address(field(header, 24)));
    // A mapped address would let an IPv6 packet pass for part of an IPv4 connection.
    if header[0] >> 4 != 6 || source.is_v4() || destination.is_v4() {
        return Err(ParseError::Malformed);
    }
    let mut upper = (header[6], rest.get(..length).ok_or(ParseError::Malformed)?);
    if upper.0 != TCP {
        upper = skip_extension_headers(upper.0, upper.1)?;
    }
    Ok(Datagram {
        source,
        destination,
        address_sum: sum_words::<32>(&field(header, 8)),
        traffic_class: (u16::from_be_bytes(field(header, 0)) >> 4) as u8,
        protocol: upper.0,
        payload: upper.1,
    })
}

#[cold]
fn skip_extension_headers(mut protocol: u8, mut rest: &[u8]) -> Result<(u8, &[u8]), ParseError> {
    for _ in 0..=MAX_EXTENSION_HEADERS {
        match (protocol, rest) {
            (HOP_BY_HOP | DESTINATION_OPTIONS, &[next, units, ..]) => {
                rest = rest
                    .get((usize::from(units) + 1) * 8..)
                    .ok_or(ParseError::Malformed)?;
                protocol = next;
            }
            (FRAGMENT, _) => return Err(ParseError::Fragment),
            _ => return Ok((protocol, rest)),
        }
    }
    Err(ParseError::Unsupported)
}

/// What an outgoing IP header says.
pub(crate) struct Outgoing<'a> {
    pub source: &'a Address,
    pub destination: &'a Address,
    pub traffic_class: u8,
    pub hop_limit: u8,
    pub protocol: u8,
    pub payload_len: usize,
}

impl Outgoing<'_> {
    /// Writes the header and returns the sum of its addresses.
    #[inline(always)]
    pub fn write_v4(&self, header: &mut [u8; V4_HEADER]) -> u64 {
        let total = (V4_HEADER + self.payload_len) as u32;
        let first = (0x45 << 24 | u32::from(self.traffic_class) << 16 | total).to_be_bytes();
        // RFC 6864 §4.1: a datagram that cannot be fragmented needs no identification.
        let second = u32::from(DONT_FRAGMENT).to_be_bytes();
        let third = [self.hop_limit, self.protocol, 0, 0];
        let (source, destination) = (self.source.v4_octets(), self.destination.v4_octets());
        let address_sum = sum_words(&source) + sum_words(&destination);
        let sum = address_sum + sum_words(&first) + sum_words(&second) + sum_words(&third);
        header.copy_from_slice([first, second, third, source, destination].as_flattened());
        header[10..12].copy_from_slice(&(!checksum::fold(sum)).to_ne_bytes());
        address_sum
    }

    /// Writes the header and returns the sum of its addresses.
    #[inline(always)]
    pub fn write_v6(&self, header: &mut [u8; V6_HEADER]) -> u64 {
        header[..4].copy_from_slice(&(6 << 28 | u32::from(self.traffic_class) << 20).to_be_bytes());
        header[4..6].copy_from_slice(&(self.payload_len as u16).to_be_bytes());
        header[6] = self.protocol;
        header[7] = self.hop_limit;
        header[8..24].copy_from_slice(&self.source.0);
        header[24..].copy_from_slice(&self.destination.0);
        sum_words(&self.source.0) + sum_words(&self.destination.0)
    }
}
