//! The frame parser.

use shunt_wire::{Checksums, Envelope, Header, Packet, Segment, checksum, parse};

use crate::frames::{self, ETHERNET_HEADER, PEER_MAC};

/// Parses `data` as a frame, as it is and with its checksums made right. What is accepted must
/// survive being written and parsed again.
pub fn frame(data: &[u8]) {
    let mut mended = data.to_vec();
    fix_checksums(&mut mended);
    for frame in [data, &mended] {
        match parse(frame, Checksums::AcceptUnfinished) {
            Ok(Packet::Tcp(segment)) => check_round_trip(&segment),
            Ok(Packet::Icmp(error)) => {
                let rewritten = frames::icmp_error(&error);
                if let Ok(Packet::Icmp(again)) = parse(&rewritten, Checksums::Verify) {
                    assert_eq!(again, error);
                }
            }
            Err(_) => assert!(parse(frame, Checksums::Verify).is_err()),
        }
    }
}

fn check_round_trip(segment: &Segment<'_>) {
    let flow = segment.flow.reversed();
    let mut envelope = Envelope::new(PEER_MAC, segment.hop, &flow);
    envelope.traffic_class = segment.traffic_class;
    let header = Header {
        timestamps: segment
            .header
            .timestamps
            .filter(|_| segment.raw_options.is_empty()),
        ..segment.header
    };
    let rewritten = frames::segment(&envelope, &header, segment.raw_options, segment.payload);
    let Ok(Packet::Tcp(again)) = parse(&rewritten, Checksums::Verify) else {
        panic!("accepted, but not once rewritten: {segment:?}");
    };
    assert_eq!(again.flow, segment.flow);
    assert_eq!(again.hop.vlan, segment.hop.vlan);
    assert_eq!(again.traffic_class, segment.traffic_class);
    assert_eq!(again.header, segment.header);
    assert_eq!(again.syn_options(), segment.syn_options());
    assert!(again.sack_blocks().eq(segment.sack_blocks()));
    assert_eq!(again.payload, segment.payload);
}

/// Does as much as the frame's lengths allow. A fuzzer would rarely guess a checksum.
fn fix_checksums(frame: &mut [u8]) -> Option<()> {
    const ICMP: u8 = 1;
    const TCP: u8 = 6;
    let tagged = frame.get(12..ETHERNET_HEADER)? == [0x81, 0];
    let packet = frame.get_mut(ETHERNET_HEADER + if tagged { 4 } else { 0 }..)?;
    let fixed = *packet.first_chunk::<20>()?;
    let length_at = |at: usize| usize::from(u16::from_be_bytes([fixed[at], fixed[at + 1]]));
    let (addresses, protocol, payload) = if fixed[0] >> 4 == 4 {
        let header_len = usize::from(fixed[0] & 0xf) * 4;
        store_checksum(packet.get_mut(..header_len)?, 10, 0)?;
        (12..20, fixed[9], header_len..length_at(2))
    } else {
        (8..40, fixed[6], 40..40 + length_at(4))
    };
    let rest = [u16::from(protocol), payload.len() as u16].map(u16::to_be_bytes);
    let pseudo_header = checksum::sum(packet.get(addresses)?) + checksum::sum(rest.as_flattened());
    let payload = packet.get_mut(payload)?;
    match protocol {
        TCP => store_checksum(payload, 16, pseudo_header),
        ICMP => store_checksum(payload, 2, 0),
        _ => store_checksum(payload, 2, pseudo_header),
    }
}

fn store_checksum(bytes: &mut [u8], at: usize, pseudo_header: u64) -> Option<()> {
    bytes.get_mut(at..at + 2)?.fill(0);
    let sum = !checksum::fold(pseudo_header + checksum::sum(bytes));
    bytes[at..at + 2].copy_from_slice(&sum.to_ne_bytes());
    Some(())
}
