//! The reflector baseline: it answers each segment from that segment's own numbers. It has no
//! connections, timers, retransmission or timestamps, and never sleeps, so what it costs is what the
//! kernel's part of AF_XDP costs.

use std::io;
use std::net::IpAddr;

use shunt_wire::{Checksums, Envelope, Flags, Header, Packet, Segment, parse, write_segment};
use shunt_xdp::Role;

use super::{HTTP_PORT, announce_ready, answer};
use crate::xsk::{Transmitter, open_queue};

const MSS: usize = 1460;
const MSS_OPTION: [u8; 4] = [2, 4, (MSS >> 8) as u8, MSS as u8];

pub fn serve(interface: &str, address: IpAddr) -> io::Result<()> {
    let (mut receiver, mut transmitter, _attached) =
        open_queue(interface, address, HTTP_PORT..HTTP_PORT + 1, Role::Listener)?;
    announce_ready();
    loop {
        receiver.receive(|frame| {
            if let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AcceptUnfinished)
                && let Some(own_mac) = frame.first_chunk()
            {
                reflect(&segment, *own_mac, &mut transmitter);
            }
            Ok(())
        })?;
        transmitter.flush()?;
    }
}

/// The client's acknowledgement number says where our side of the stream stands.
#[inline]
fn reflect(segment: &Segment<'_>, own_mac: [u8; 6], transmitter: &mut Transmitter) {
    let envelope = Envelope::new(own_mac, segment.hop, &segment.flow);
    let mut header = Header {
        seq: segment.header.ack,
        ack: segment.header.seq + segment.sequence_len(),
        flags: Flags::ACK,
        window: u16::MAX,
        ..Header::default()
    };
    let mut send = |header: &Header, options: &[u8], payload: &[u8]| {
        transmitter.send(|room| write_segment(room, &envelope, header, options, payload));
    };
    if segment.has(Flags::SYN) {
        header.flags |= Flags::SYN;
        send(&header, &MSS_OPTION, &[]);
    } else if !segment.payload.is_empty() {
        let answer = answer(segment.payload);
        header.flags |= Flags::PSH | Flags::FIN.when(answer.then_close);
        for payload in answer.bytes.chunks(MSS) {
            send(&header, &[], payload);
            header.seq += payload.len() as u32;
        }
    } else if segment.has(Flags::FIN) {
        send(&header, &[], &[]);
    }
}
