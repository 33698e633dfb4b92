//! Frames for the tests. Each flow is as the server sees it.

use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, checksum, write_segment};

pub const PORT: u16 = 8080;
pub const SERVER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const CLIENT_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub const FAMILIES: [fn() -> FlowKey; 2] = [ipv4, ipv6];
/// Where the IP header starts in a frame with no tag.
pub const IP: usize = 14;

pub fn flow(local: &str, remote: &str) -> FlowKey {
    FlowKey::new(local.parse().unwrap(), remote.parse().unwrap())
}

pub fn ipv4() -> FlowKey {
    flow("198.18.0.1:8080", "198.18.0.2:40000")
}

pub fn ipv6() -> FlowKey {
    flow("[2001:db8::1]:8080", "[2001:db8::2]:40000")
}

/// Where the TCP header starts in a frame with no tag and no IP options.
pub fn tcp_offset(flow: &FlowKey) -> usize {
    IP + usize::from(flow.header_overhead()) - 20
}

pub fn written(write: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
    let mut frame = vec![0; 10_000];
    let length = write(&mut frame);
    frame.truncate(length);
    frame
}

/// A segment from the client.
pub fn segment(flow: &FlowKey, header: &Header, options: &[u8], payload: &[u8]) -> Vec<u8> {
    let flow = flow.reversed();
    let envelope = Envelope::new(CLIENT_MAC, Hop::untagged(SERVER_MAC), &flow);
    written(|frame| write_segment(frame, &envelope, header, options, payload))
}

pub fn flagged(flow: &FlowKey, flags: Flags) -> Vec<u8> {
    segment(
        flow,
        &Header {
            flags,
            ..Header::default()
        },
        &[],
        &[],
    )
}

pub fn ack(flow: &FlowKey) -> Vec<u8> {
    flagged(flow, Flags::ACK)
}

pub fn patched(frame: &[u8], offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut frame = frame.to_vec();
    frame[offset..][..bytes.len()].copy_from_slice(bytes);
    frame
}

pub fn tagged(frame: &[u8], tag: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &tag.to_be_bytes(), &frame[12..]].concat()
}

fn inserted(frame: &[u8], offset: usize, bytes: &[u8], length_field: usize) -> Vec<u8> {
    let length = u16::from_be_bytes([frame[length_field], frame[length_field + 1]]);
    let frame = [&frame[..offset], bytes, &frame[offset..]].concat();
    patched(
        &frame,
        length_field,
        &(length + bytes.len() as u16).to_be_bytes(),
    )
}

/// Adds `words` of no-operation options to an IPv4 header.
pub fn with_ipv4_options(frame: &[u8], words: u8) -> Vec<u8> {
    let options = vec![1; usize::from(words) * 4];
    let mut frame = patched(
        &inserted(frame, IP + 20, &options, IP + 2),
        IP + 10,
        &[0, 0],
    );
    frame[IP] += words;
    let sum = checksum::fold(checksum::sum(&frame[IP..IP + 20 + options.len()]));
    patched(&frame, IP + 10, &(!sum).to_ne_bytes())
}

/// Puts an extension header first in an IPv6 packet. `rest` is all of it but its first byte.
pub fn with_extension(frame: &[u8], kind: u8, rest: &[u8]) -> Vec<u8> {
    let header = [&[frame[IP + 6]], rest].concat();
    patched(&inserted(frame, IP + 40, &header, IP + 4), IP + 6, &[kind])
}

/// With IPv4 options or two IPv6 extension headers, as suits its family.
pub fn with_longer_ip_header(frame: &[u8]) -> Vec<u8> {
    if frame[IP] >> 4 == 4 {
        return with_ipv4_options(frame, 10);
    }
    let destination_options = with_extension(frame, 60, &[&[1][..], &[0; 14]].concat());
    with_extension(&destination_options, 0, &[0; 7])
}

/// Marks a packet as the fragment at `offset` bytes of datagram `id`, with more to come.
pub fn fragment(frame: &[u8], id: u16, offset: u16) -> Vec<u8> {
    let id = id.to_be_bytes();
    if frame[IP] >> 4 == 4 {
        return patched(
            frame,
            IP + 4,
            &[id, (0x2000 | (offset / 8)).to_be_bytes()].concat(),
        );
    }
    let [high, low] = (offset | 1).to_be_bytes();
    with_extension(frame, 44, &[0, high, low, 0, 0, id[0], id[1]])
}
