//! The shape that nearly every segment of an open connection has, read at fixed offsets.

use crate::ip::{self, TCP_HEADER, field, sum_words};
use crate::options::PADDED_TIMESTAMPS;
use crate::parse::is_checksum_good;
use crate::{Address, Checksums, Flags, FlowKey, Header, Hop, Segment, Seq, Timestamps, checksum};

const ETHERNET: usize = 14;
/// In the TCP header.
const FLAGS: usize = 13;

/// A verified segment with no flag but ACK, PSH and FIN, no option but timestamps, no VLAN tag and
/// no congestion mark. [`parse`](crate::parse) reads the same from it, only more slowly.
#[derive(Clone, Copy, Debug)]
pub struct PredictedSegment<'a> {
    addresses: Addresses<'a>,
    fixed: &'a [u8; TCP_HEADER],
    timestamps: Option<&'a [u8; 12]>,
    pub payload: &'a [u8],
}

/// The source, then the destination.
#[derive(Clone, Copy, Debug)]
enum Addresses<'a> {
    V4(&'a [u8; 8]),
    V6(&'a [u8; 32]),
}

impl Addresses<'_> {
    #[inline(always)]
    fn with_flow<R>(self, tcp: &[u8; TCP_HEADER], with: impl FnOnce(&FlowKey) -> R) -> R {
        let flow = |local, remote| FlowKey {
            local,
            remote,
            local_port: u16::from_be_bytes(field(tcp, 2)),
            remote_port: u16::from_be_bytes(field(tcp, 0)),
        };
        match self {
            Self::V4(both) => with(&flow(
                Address::from_v4(field(both, 4)),
                Address::from_v4(field(both, 0)),
            )),
            Self::V6(both) => with(&flow(Address(field(both, 16)), Address(field(both, 0)))),
        }
    }
}

/// Calls `with` on the flow of a frame that looks like TCP with flags that are `wanted`. Nothing is
/// verified, so this is good only for prefetching.
#[inline(always)]
pub fn peek_flow(
    frame: &[u8],
    wanted: impl FnOnce(Flags) -> bool,
    with: impl FnOnce(&FlowKey),
) -> Option<()> {
    let (ethernet, packet) = frame.split_first_chunk::<ETHERNET>()?;
    let (addresses, tcp) = if field(ethernet, 12) == ip::ETHERTYPE_IPV4.to_be_bytes() {
        let (header, tcp) = packet.split_first_chunk::<{ ip::V4_HEADER }>()?;
        (Addresses::V4(header.last_chunk()?), tcp)
    } else {
        let (header, tcp) = packet.split_first_chunk::<{ ip::V6_HEADER }>()?;
        (Addresses::V6(header.last_chunk()?), tcp)
    };
    let tcp: &[u8; TCP_HEADER] = tcp.first_chunk()?;
    wanted(Flags(tcp[FLAGS])).then(|| addresses.with_flow(tcp, with))
}

impl<'a> PredictedSegment<'a> {
    /// `None` for any other frame, good or bad.
    #[inline(always)]
    pub fn read(frame: &'a [u8], checksums: Checksums) -> Option<Self> {
        let start: &[u8; ETHERNET + ip::V4_HEADER + TCP_HEADER] = frame.first_chunk()?;
        let packet = &frame[ETHERNET..];
        if field(start, 12) == ip::ETHERTYPE_IPV4.to_be_bytes() && start[ETHERNET] == 0x45 {
            let header: &[u8; ip::V4_HEADER] = packet.first_chunk()?;
            // The fragment fields but for "don't fragment", and the protocol.
            let is_whole_tcp = u32::from_be_bytes(field(header, 6)) & 0x3fff_00ff == ip::TCP.into();
            if !is_whole_tcp || header[1] & 3 == 3 || !checksum::is_good(sum_words(header)) {
                return None;
            }
            let tcp = packet.get(ip::V4_HEADER..u16::from_be_bytes(field(header, 2)).into())?;
            let addresses = header.last_chunk()?;
            return Self::read_tcp(
                Addresses::V4(addresses),
                sum_words(addresses),
                tcp,
                checksums,
            );
        }
        let (header, rest) = packet.split_first_chunk::<{ ip::V6_HEADER }>()?;
        let is_tcp = field(start, 12) == ip::ETHERTYPE_IPV6.to_be_bytes()
            && header[0] >> 4 == 6
            && header[6] == ip::TCP;
        let is_mapped = Address(field(header, 8)).is_v4() || Address(field(header, 24)).is_v4();
        if !is_tcp || is_mapped || header[1] & 0x30 == 0x30 {
            return None;
        }
        let tcp = rest.get(..u16::from_be_bytes(field(header, 4)).into())?;
        let addresses = header.last_chunk()?;
        Self::read_tcp(
            Addresses::V6(addresses),
            sum_words(addresses),
            tcp,
            checksums,
        )
    }

    #[inline(always)]
    fn read_tcp(
        addresses: Addresses<'a>,
        address_sum: u64,
        tcp: &'a [u8],
        checksums: Checksums,
    ) -> Option<Self> {
        let (fixed, rest) = tcp.split_first_chunk::<TCP_HEADER>()?;
        // The header's length and its flags.
        let optional = u16::from(Flags::PSH.0 | Flags::FIN.0) << 8;
        let (timestamps, payload) = match u16::from_le_bytes(field(fixed, 12)) & !optional {
            0x1080 => {
                let (option, payload) = rest.split_first_chunk()?;
                (
                    Some(Some(option).filter(|option| field(option, 0) == PADDED_TIMESTAMPS)?),
                    payload,
                )
            }
            0x1050 => (None, rest),
            _ => return None,
        };
        let is_good = is_checksum_good(
            address_sum,
            fixed,
            tcp.len(),
            #[inline(always)]
            || match (timestamps, payload) {
                (Some(option), []) => sum_words(fixed) + sum_words(option),
                _ => checksum::sum(tcp),
            },
            checksums,
        );
        is_good.then_some(Self {
            addresses,
            fixed,
            timestamps,
            payload,
        })
    }

    /// Calls `with` on the flow. Inlined once per family, it works on plain IPv4 numbers.
    #[inline(always)]
    pub fn with_flow<R>(&self, with: impl FnOnce(&FlowKey) -> R) -> R {
        self.addresses.with_flow(self.fixed, with)
    }

    /// What [`parse`](crate::parse) gives for `frame`, which this was read from.
    #[inline(always)]
    pub fn to_segment(&self, frame: &[u8]) -> Segment<'a> {
        let start: &[u8; ETHERNET + 2] = frame.first_chunk().expect("it was read from this frame");
        let first_word = u16::from_be_bytes(field(start, ETHERNET));
        Segment {
            flow: self.with_flow(|flow| *flow),
            hop: Hop::untagged(field(start, 6)),
            traffic_class: match self.addresses {
                Addresses::V4(_) => first_word as u8,
                Addresses::V6(_) => (first_word >> 4) as u8,
            },
            header: Header {
                seq: self.seq(),
                ack: self.ack(),
                flags: self.flags(),
                window: self.window(),
                urgent: u16::from_be_bytes(field(self.fixed, 18)),
                timestamps: (self.timestamps)
                    .map(|option| Timestamps::from_bytes(field(option, 4))),
            },
            raw_options: &[],
            payload: self.payload,
        }
    }

    #[inline(always)]
    pub fn flags(&self) -> Flags {
        Flags(self.fixed[FLAGS])
    }

    #[inline(always)]
    pub fn seq(&self) -> Seq {
        Seq(u32::from_be_bytes(field(self.fixed, 4)))
    }

    #[inline(always)]
    pub fn ack(&self) -> Seq {
        Seq(u32::from_be_bytes(field(self.fixed, 8)))
    }

    #[inline(always)]
    pub fn window(&self) -> u16 {
        u16::from_be_bytes(field(self.fixed, 14))
    }

    /// TSval.
    #[inline(always)]
    pub fn timestamp(&self) -> Option<u32> {
        self.timestamps
            .map(|option| u32::from_be_bytes(field(option, 4)))
    }
}
