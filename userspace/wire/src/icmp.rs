//! ICMP and ICMPv6 errors that quote a TCP segment (RFC 792, RFC 1191, RFC 4443).

use crate::ip::{self, Outgoing, field};
use crate::{Address, Envelope, FlowKey, ParseError, Seq, checksum};

const ICMP_HEADER: usize = 8;
/// The ports and the sequence number: all that an error is sure to quote.
const QUOTED_TCP: usize = 8;

/// What an error means to TCP (RFC 9293 §3.9.2.2).
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum IcmpKind {
    TooBig {
        mtu: u32,
    },
    /// The port or protocol is unreachable, or a policy forbids it.
    Refused,
    /// No route, no host, time exceeded or a bad parameter: all may pass.
    Unreachable,
    SourceQuench,
}

impl IcmpKind {
    fn decode(v4: bool, header: &[u8; ICMP_HEADER]) -> Option<Self> {
        let word = u32::from_be_bytes(field(header, 4));
        Some(match (v4, header[0], header[1]) {
            (true, 3, 4) => Self::TooBig { mtu: word & 0xffff },
            (false, 2, _) => Self::TooBig { mtu: word },
            (true, 3, 2 | 3 | 9 | 10 | 13) | (false, 1, 1 | 4..=6) => Self::Refused,
            (true, 3 | 11 | 12, _) | (false, 1 | 3 | 4, _) => Self::Unreachable,
            (true, 4, _) => Self::SourceQuench,
            _ => return None,
        })
    }

    /// The type, the code and the word after the checksum.
    fn encode(self, v4: bool) -> (u8, u8, u32) {
        match (self, v4) {
            (Self::TooBig { mtu }, true) => (3, 4, mtu & 0xffff),
            (Self::TooBig { mtu }, false) => (2, 0, mtu),
            (Self::Refused, true) => (3, 3, 0),
            (Self::Refused, false) => (1, 4, 0),
            (Self::SourceQuench, true) => (4, 0, 0),
            (Self::Unreachable, true) => (3, 1, 0),
            (Self::Unreachable | Self::SourceQuench, false) => (1, 3, 0),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct IcmpError {
    /// As seen by the host that sent the quoted segment and receives the error.
    pub flow: FlowKey,
    /// The quoted segment's sequence number.
    pub seq: Seq,
    pub kind: IcmpKind,
}

#[cold]
pub(crate) fn parse(
    destination: Address,
    address_sum: u64,
    protocol: u8,
    message: &[u8],
) -> Result<IcmpError, ParseError> {
    let v4 = destination.is_v4();
    let pseudo_header = match (v4, protocol) {
        (true, ip::ICMP) => 0,
        (false, ip::ICMPV6) => address_sum + ip::protocol_sum(protocol, message.len()),
        _ => return Err(ParseError::Unsupported),
    };
    let (header, quoted) = message.split_first_chunk().ok_or(ParseError::Malformed)?;
    if checksum::fold(pseudo_header + checksum::sum(message)) != 0xffff {
        return Err(ParseError::Checksum);
    }
    let kind = IcmpKind::decode(v4, header).ok_or(ParseError::Unsupported)?;
    let quote = if v4 {
        quoted_v4(quoted)
    } else {
        quoted_v6(quoted)
    };
    let (local, remote, tcp) = quote.ok_or(ParseError::Unsupported)?;
    if local != destination || remote.is_v4() != v4 {
        return Err(ParseError::Malformed);
    }
    let flow = FlowKey {
        local,
        remote,
        local_port: u16::from_be_bytes(field(tcp, 0)),
        remote_port: u16::from_be_bytes(field(tcp, 2)),
    };
    Ok(IcmpError {
        flow,
        seq: Seq(u32::from_be_bytes(field(tcp, 4))),
        kind,
    })
}

type Quote<'a> = (Address, Address, &'a [u8; QUOTED_TCP]);

fn quoted_v4(packet: &[u8]) -> Option<Quote<'_>> {
    let header: &[u8; ip::V4_HEADER] = packet.first_chunk()?;
    let tcp = packet
        .get(usize::from(header[0] & 0xf) * 4..)?
        .first_chunk()?;
    let addresses = [12, 16].map(|offset| Address::from_v4(field(header, offset)));
    ((0x45..=0x4f).contains(&header[0]) && header[9] == ip::TCP).then_some((
        addresses[0],
        addresses[1],
        tcp,
    ))
}

fn quoted_v6(packet: &[u8]) -> Option<Quote<'_>> {
    let (header, rest) = packet.split_first_chunk::<{ ip::V6_HEADER }>()?;
    let tcp = rest.first_chunk()?;
    (header[6] == ip::TCP).then_some((Address(field(header, 8)), Address(field(header, 24)), tcp))
}

/// Writes `error` as a router would, for tests and the simulator. The envelope's flow gives
/// the router's address as `local`. Returns the frame's length.
///
/// # Panics
/// If `frame` is too short.
pub fn write_icmp_error(frame: &mut [u8], envelope: &Envelope<'_>, error: &IcmpError) -> usize {
    let v4 = error.flow.is_v4();
    let (kind, code, word) = error.kind.encode(v4);
    let mut message = [[kind, code, 0, 0], word.to_be_bytes()].concat();
    let quoted = Outgoing {
        source: &error.flow.local,
        destination: &error.flow.remote,
        traffic_class: 0,
        hop_limit: 1,
        protocol: ip::TCP,
        payload_len: ip::TCP_HEADER,
    };
    let (mut short, mut long) = ([0; ip::V4_HEADER], [0; ip::V6_HEADER]);
    quoted.write_v4(&mut short);
    quoted.write_v6(&mut long);
    message.extend(if v4 { &short[..] } else { &long[..] });
    message.extend(&error.flow.to_bytes()[32..]);
    message.extend(error.seq.0.to_be_bytes());

    let protocol = if v4 { ip::ICMP } else { ip::ICMPV6 };
    let (start, address_sum) = envelope.write(frame, protocol, message.len());
    let pseudo_header = if v4 {
        0
    } else {
        address_sum + ip::protocol_sum(protocol, message.len())
    };
    let sum = !checksum::fold(pseudo_header + checksum::sum(&message));
    message[2..4].copy_from_slice(&sum.to_ne_bytes());
    frame[start..start + message.len()].copy_from_slice(&message);
    start + message.len()
}
