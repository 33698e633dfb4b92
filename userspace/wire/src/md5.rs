//! The TCP MD5 signature option (RFC 2385).

use ::md5::{Digest, Md5};

use crate::ip::{self, TCP_HEADER};
use crate::options::{MD5, NOP};
use crate::{
    Address, Checksums, FlowKey, HeaderLayout, Packet, Segment, TcpOption, checksum, parse,
};

/// Bytes that the option takes, with its padding.
pub const SPACE: u16 = 20;

const OPTION_START: [u8; 4] = [NOP, NOP, MD5, 18];
const DATA_OFFSET: usize = 12;

/// The digest of RFC 2385 §2.0, for a segment that `flow.remote` sends. IPv6 has the pseudo-header
/// of RFC 8200 §8.1, as on Linux.
fn digest(flow: &FlowKey, mut fixed: [u8; TCP_HEADER], payload: &[u8], key: &[u8]) -> [u8; 16] {
    let length = usize::from(fixed[DATA_OFFSET] >> 4) * 4 + payload.len();
    let mut hash = Md5::new();
    if flow.is_v4() {
        hash.update(flow.remote.v4_octets());
        hash.update(flow.local.v4_octets());
        hash.update([0, ip::TCP]);
        hash.update((length as u16).to_be_bytes());
    } else {
        hash.update(flow.remote.0);
        hash.update(flow.local.0);
        hash.update((length as u32).to_be_bytes());
        hash.update([0, 0, 0, ip::TCP]);
    }
    fixed[HeaderLayout::CHECKSUM_OFFSET..][..2].fill(0);
    for part in [&fixed, payload, key] {
        hash.update(part);
    }
    hash.finalize().into()
}

/// The digest that a segment carries, if it has the option.
pub fn signature<'a>(segment: &Segment<'a>) -> Option<&'a [u8; 16]> {
    segment.options().find_map(|option| match option {
        TcpOption::Md5(digest) => Some(digest),
        _ => None,
    })
}

/// Whether a segment that was parsed from `frame` is signed with `key`.
pub fn verify(frame: &[u8], segment: &Segment<'_>, key: &[u8]) -> bool {
    // The digest covers the reserved bits too, which only the frame has.
    let fixed = (segment.raw_options.first())
        .and_then(|options| frame[..frame.element_offset(options)?].last_chunk());
    let (Some(fixed), Some(signature)) = (fixed, signature(segment)) else {
        return false;
    };
    // As one number, so that the time does not tell how many bytes were right.
    u128::from_ne_bytes(digest(&segment.flow, *fixed, segment.payload, key))
        == u128::from_ne_bytes(*signature)
}

/// Signs the segment in the first `len` bytes of `frame`, and returns its new length.
///
/// # Panics
/// Unless [`write_segment`](crate::write_segment) wrote it, and both the frame and the options
/// have [`SPACE`] bytes left.
pub fn sign(frame: &mut [u8], len: usize, key: &[u8]) -> usize {
    let Ok(Packet::Tcp(segment)) = parse(&frame[..len], Checksums::AlreadyVerified) else {
        panic!("only a segment can be signed");
    };
    let (flow, payload_len) = (segment.flow, segment.payload.len());
    let ip_start = 14 + 4 * usize::from(segment.hop.vlan != crate::Hop::UNTAGGED);
    let space = usize::from(SPACE);
    let ip_len = usize::from(flow.header_overhead()) - TCP_HEADER;
    let (ip_header, tcp) = frame[ip_start..len + space].split_at_mut(ip_len);
    if flow.is_v4() {
        ip_header[2..4].copy_from_slice(&((ip_len + tcp.len()) as u16).to_be_bytes());
        set_checksum(ip_header, 10, 0);
    } else {
        ip_header[4..6].copy_from_slice(&(tcp.len() as u16).to_be_bytes());
    }
    tcp.copy_within(TCP_HEADER..tcp.len() - space, TCP_HEADER + space);
    tcp[DATA_OFFSET] = (tcp[DATA_OFFSET].checked_add((SPACE as u8 / 4) << 4))
        .expect("the options leave room for a signature");
    let fixed = *tcp.first_chunk().expect("the segment was parsed");
    let digest = digest(&flow, fixed, &tcp[tcp.len() - payload_len..], key);
    tcp[TCP_HEADER..][..4].copy_from_slice(&OPTION_START);
    tcp[TCP_HEADER + 4..][..16].copy_from_slice(&digest);
    // The 0xffff in a v4-mapped address is zero in ones' complement, so this serves both families.
    let sum = |address: Address| ip::sum_words(&address.0);
    let pseudo_header = sum(flow.local) + sum(flow.remote) + ip::protocol_sum(ip::TCP, tcp.len());
    set_checksum(tcp, HeaderLayout::CHECKSUM_OFFSET, pseudo_header);
    len + space
}

fn set_checksum(bytes: &mut [u8], offset: usize, pseudo_header: u64) {
    bytes[offset..][..2].fill(0);
    let sum = !checksum::fold(pseudo_header + checksum::sum(bytes));
    bytes[offset..][..2].copy_from_slice(&sum.to_ne_bytes());
}
