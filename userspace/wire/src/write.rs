//! From a header and a payload to a finished frame.

use crate::ip::{self, Outgoing, TCP_HEADER, sum_words};
use crate::options::{MAX_WORDS, PADDED_TIMESTAMPS};
use crate::{FlowKey, Header, Hop, Timestamps, checksum};

/// An Ethernet header with a VLAN tag.
pub const MAX_LINK_HEADER: usize = 18;

/// Ethernet, IPv4, and TCP with timestamps.
const USUAL_HEADERS: usize = 14 + ip::V4_HEADER + TCP_HEADER + Timestamps::SPACE as usize;

const TOO_SHORT: &str = "the caller's frame has room for the packet";

/// Everything about an outgoing frame that lies outside TCP.
#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    pub source_mac: [u8; 6],
    pub hop: Hop,
    /// As seen by the sender.
    pub flow: &'a FlowKey,
    pub traffic_class: u8,
    pub hop_limit: u8,
}

impl<'a> Envelope<'a> {
    pub const DEFAULT_HOP_LIMIT: u8 = 64;

    pub fn new(source_mac: [u8; 6], hop: Hop, flow: &'a FlowKey) -> Self {
        Self {
            source_mac,
            hop,
            flow,
            traffic_class: 0,
            hop_limit: Self::DEFAULT_HOP_LIMIT,
        }
    }

    /// Writes the Ethernet and IP headers. Returns their length and the addresses' sum.
    #[inline(always)]
    pub(crate) fn write(&self, frame: &mut [u8], protocol: u8, payload_len: usize) -> (usize, u64) {
        let link: &mut [u8; MAX_LINK_HEADER] = frame.first_chunk_mut().expect(TOO_SHORT);
        link[..6].copy_from_slice(&self.hop.mac);
        link[6..12].copy_from_slice(&self.source_mac);
        let mut offset = 12;
        if self.hop.vlan != Hop::UNTAGGED {
            link[12..14].copy_from_slice(&ip::ETHERTYPE_VLAN.to_be_bytes());
            link[14..16].copy_from_slice(&self.hop.vlan.to_be_bytes());
            offset = 16;
        }
        let outgoing = Outgoing {
            source: &self.flow.local,
            destination: &self.flow.remote,
            traffic_class: self.traffic_class,
            hop_limit: self.hop_limit,
            protocol,
            payload_len,
        };
        let (ethertype, packet) = frame[offset..].split_first_chunk_mut().expect(TOO_SHORT);
        if self.flow.is_v4() {
            *ethertype = ip::ETHERTYPE_IPV4.to_be_bytes();
            (
                offset + 2 + ip::V4_HEADER,
                outgoing.write_v4(packet.first_chunk_mut().expect(TOO_SHORT)),
            )
        } else {
            *ethertype = ip::ETHERTYPE_IPV6.to_be_bytes();
            (
                offset + 2 + ip::V6_HEADER,
                outgoing.write_v6(packet.first_chunk_mut().expect(TOO_SHORT)),
            )
        }
    }
}

/// Writes a whole frame and returns its length. `options` follow the header's timestamps,
/// if it has any, and are a whole number of words.
///
/// # Panics
/// If `frame` is too short.
pub fn write_segment(
    frame: &mut [u8],
    envelope: &Envelope<'_>,
    header: &Header,
    options: &[u8],
    payload: &[u8],
) -> usize {
    write_segment_with(frame, envelope, header, options, payload.len(), |room| {
        checksum::copy_and_sum(room, payload)
    })
}

/// As [`write_segment`], but `fill` copies the payload into place and returns its sum.
#[inline(always)]
pub fn write_segment_with(
    frame: &mut [u8],
    envelope: &Envelope<'_>,
    header: &Header,
    options: &[u8],
    payload_len: usize,
    fill: impl FnOnce(&mut [u8]) -> u64,
) -> usize {
    let written = match (frame.first_chunk_mut::<USUAL_HEADERS>(), header.timestamps) {
        // Told that the layout is the usual one, the compiler makes every offset a constant.
        (Some(room), timestamps @ Some(_))
            if options.is_empty()
                && envelope.hop.vlan == Hop::UNTAGGED
                && envelope.flow.is_v4() =>
        {
            let header = Header {
                timestamps,
                ..*header
            };
            write_headers(room, envelope, &header, &[], payload_len)
        }
        _ => write_headers(frame, envelope, header, options, payload_len),
    };
    let (mut sum, end) = (written.sum, written.text_start + payload_len);
    if payload_len > 0 {
        sum += fill(&mut frame[written.text_start..end]);
    }
    frame[written.tcp_start + 16..][..2].copy_from_slice(&(!checksum::fold(sum)).to_ne_bytes());
    end
}

/// Headers that lack only TCP's checksum.
pub(crate) struct Written {
    pub tcp_start: usize,
    pub text_start: usize,
    pub pseudo_header_sum: u64,
    /// Of the pseudo-header and the TCP header.
    pub sum: u64,
}

#[inline(always)]
pub(crate) fn write_headers(
    frame: &mut [u8],
    envelope: &Envelope<'_>,
    header: &Header,
    options: &[u8],
    payload_len: usize,
) -> Written {
    let timestamps_len = header
        .timestamps
        .map_or(0, |_| usize::from(Timestamps::SPACE));
    let header_len = TCP_HEADER + timestamps_len + options.len();
    let segment_len = header_len + payload_len;
    let (tcp_start, address_sum) = envelope.write(frame, ip::TCP, segment_len);
    let (fixed, mut rest) = frame[tcp_start..]
        .split_first_chunk_mut::<TCP_HEADER>()
        .expect(TOO_SHORT);

    let flow = envelope.flow;
    let control = (header_len as u32) << 26 | u32::from(header.flags.0) << 16;
    let words = [
        u32::from(flow.local_port) << 16 | u32::from(flow.remote_port),
        header.seq.0,
        header.ack.0,
        control | u32::from(header.window),
        u32::from(header.urgent),
    ]
    .map(u32::to_be_bytes);
    fixed.copy_from_slice(words.as_flattened());
    let pseudo_header_sum = address_sum + ip::protocol_sum(ip::TCP, segment_len);
    let mut sum = pseudo_header_sum + words.iter().map(sum_words).sum::<u64>();

    if let Some(timestamps) = header.timestamps {
        let room: &mut [u8; 12];
        (room, rest) = rest.split_first_chunk_mut().expect(TOO_SHORT);
        room[..4].copy_from_slice(&PADDED_TIMESTAMPS);
        room[4..].copy_from_slice(&timestamps.to_bytes());
        sum += sum_words(&PADDED_TIMESTAMPS) + sum_words(&timestamps.to_bytes());
    }
    // They were just stored by words, and a wider load would have to wait for those stores.
    for word in options.as_chunks::<4>().0.iter().take(MAX_WORDS) {
        let room: &mut [u8; 4];
        (room, rest) = rest.split_first_chunk_mut().expect(TOO_SHORT);
        *room = *word;
        sum += sum_words(word);
    }
    Written {
        tcp_start,
        text_start: tcp_start + header_len,
        pseudo_header_sum,
        sum,
    }
}
