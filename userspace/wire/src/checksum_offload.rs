//! Leaving a frame's TCP checksum to the NIC.

use crate::ip::{self, TCP_HEADER, sum_words};
use crate::{HeaderLayout, checksum};

/// Puts the pseudo-header's sum into the checksum field, from which a NIC goes on. Returns where
/// the TCP header starts. `None`, with nothing changed, unless the frame is laid out as
/// [`write_segment`](crate::write_segment) does it.
#[inline]
pub fn leave_checksum_to_nic(frame: &mut [u8]) -> Option<usize> {
    let word_at = |at: usize| Some(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?));
    let ip_start = if word_at(12)? == ip::ETHERTYPE_VLAN {
        18
    } else {
        14
    };
    let packet = frame.get(ip_start..)?;
    let (tcp_start, address_sum) = match word_at(ip_start - 2)? {
        ip::ETHERTYPE_IPV4 => {
            let header: &[u8; ip::V4_HEADER] = packet.first_chunk()?;
            let addresses = header
                .last_chunk::<8>()
                .filter(|_| [header[0], header[9]] == [0x45, ip::TCP])?;
            (ip_start + ip::V4_HEADER, sum_words(addresses))
        }
        ip::ETHERTYPE_IPV6 => {
            let header: &[u8; ip::V6_HEADER] = packet.first_chunk()?;
            let addresses = header.last_chunk::<32>().filter(|_| header[6] == ip::TCP)?;
            (ip_start + ip::V6_HEADER, sum_words(addresses))
        }
        _ => return None,
    };
    let sum = address_sum + ip::protocol_sum(ip::TCP, frame.len() - tcp_start);
    let tcp = frame[tcp_start..].first_chunk_mut::<TCP_HEADER>()?;
    tcp[HeaderLayout::CHECKSUM_OFFSET..][..2].copy_from_slice(&checksum::fold(sum).to_ne_bytes());
    Some(tcp_start)
}
