//! From a frame to a verified packet.

use crate::ip::{self, Datagram, TCP_HEADER, field};
use crate::options::PADDED_TIMESTAMPS;
use crate::{
    Flags, FlowKey, Header, Hop, IcmpError, Options, ParseError, Segment, Seq, Timestamps,
    checksum, icmp,
};

/// Which TCP checksums to take as right.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub enum Checksums {
    #[default]
    Verify,
    /// Also a field that holds only the pseudo-header's sum, as a veth's peer leaves it
    /// for hardware that does not exist.
    AcceptUnfinished,
    /// Any, for a frame that has been read before.
    AlreadyVerified,
}

#[derive(Clone, Copy, Debug)]
pub enum Packet<'a> {
    Tcp(Segment<'a>),
    Icmp(IcmpError),
}

impl Packet<'_> {
    #[inline]
    pub fn flow(&self) -> &FlowKey {
        match self {
            Self::Tcp(segment) => &segment.flow,
            Self::Icmp(error) => &error.flow,
        }
    }
}

/// Checks the lengths and checksums of an Ethernet frame. Link padding is left out.
#[inline(always)]
pub fn parse(frame: &[u8], checksums: Checksums) -> Result<Packet<'_>, ParseError> {
    let (ethernet, mut packet) = frame
        .split_first_chunk::<14>()
        .ok_or(ParseError::Malformed)?;
    let mut hop = Hop::untagged(field(ethernet, 6));
    let mut ethertype = u16::from_be_bytes(field(ethernet, 12));
    if ethertype == ip::ETHERTYPE_VLAN {
        let tag: &[u8; 4];
        (tag, packet) = packet.split_first_chunk().ok_or(ParseError::Malformed)?;
        hop.vlan = u16::from_be_bytes(field(tag, 0));
        ethertype = u16::from_be_bytes(field(tag, 2));
    }
    let datagram = match ethertype {
        ip::ETHERTYPE_IPV4 => ip::parse_v4(packet)?,
        ip::ETHERTYPE_IPV6 => ip::parse_v6(packet)?,
        _ => return Err(ParseError::Unsupported),
    };
    if datagram.protocol != ip::TCP {
        let Datagram {
            destination,
            address_sum,
            protocol,
            payload,
            ..
        } = datagram;
        return icmp::parse(destination, address_sum, protocol, payload).map(Packet::Icmp);
    }
    parse_tcp(datagram, hop, checksums).map(Packet::Tcp)
}

#[inline(always)]
fn parse_tcp(
    datagram: Datagram<'_>,
    hop: Hop,
    checksums: Checksums,
) -> Result<Segment<'_>, ParseError> {
    let bytes = datagram.payload;
    let (fixed, rest) = bytes
        .split_first_chunk::<TCP_HEADER>()
        .ok_or(ParseError::Malformed)?;
    let options_len = (usize::from(fixed[12] >> 4) * 4).wrapping_sub(TCP_HEADER);
    let (options, payload) = rest
        .split_at_checked(options_len)
        .ok_or(ParseError::Malformed)?;

    let sum = || checksum::sum(bytes);
    if !is_checksum_good(datagram.address_sum, fixed, bytes.len(), sum, checksums) {
        return Err(ParseError::Checksum);
    }

    let (timestamps, raw_options) = match <&[u8; 12]>::try_from(options) {
        Ok(usual) if field(usual, 0) == PADDED_TIMESTAMPS => {
            (Some(Timestamps::from_bytes(field(usual, 4))), &options[..0])
        }
        _ if options.is_empty() => (None, options),
        _ => (Options::new(options).timestamps(), options),
    };
    Ok(Segment {
        flow: FlowKey {
            local: datagram.destination,
            remote: datagram.source,
            local_port: u16::from_be_bytes(field(fixed, 2)),
            remote_port: u16::from_be_bytes(field(fixed, 0)),
        },
        hop,
        traffic_class: datagram.traffic_class,
        header: Header {
            seq: Seq(u32::from_be_bytes(field(fixed, 4))),
            ack: Seq(u32::from_be_bytes(field(fixed, 8))),
            flags: Flags(fixed[13]),
            window: u16::from_be_bytes(field(fixed, 14)),
            urgent: u16::from_be_bytes(field(fixed, 18)),
            timestamps,
        },
        raw_options,
        payload,
    })
}

/// For a segment of `len` bytes that starts with `fixed`. `sum` is that of all its bytes.
#[inline(always)]
pub(crate) fn is_checksum_good(
    address_sum: u64,
    fixed: &[u8; TCP_HEADER],
    len: usize,
    sum: impl FnOnce() -> u64,
    checksums: Checksums,
) -> bool {
    let pseudo_header = address_sum + ip::protocol_sum(ip::TCP, len);
    let is_trusted = checksums != Checksums::Verify
        && (checksums == Checksums::AlreadyVerified
            || checksum::fold(pseudo_header) == u16::from_ne_bytes(field(fixed, 16)));
    is_trusted || checksum::is_good(pseudo_header + sum())
}
