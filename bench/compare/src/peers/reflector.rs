//! The reflector baseline: it answers each segment from that segment's own numbers. It has no
//! connections, timers, retransmission or timestamps, and never sleeps, so what it costs is what the
//! kernel's part of AF_XDP costs.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};

use shunt_wire::{Checksums, Envelope, Flags, Header, MAX_HEADERS, Packet, parse, write_segment};
use shunt_xdp::Role;
use shunt_xsk::Batch;

use super::{HTTP_PORT, announce_ready, answer};
use crate::xsk::open_queue;

const MSS: usize = 1460;
const MSS_OPTION: [u8; 4] = [2, 4, (MSS >> 8) as u8, MSS as u8];

pub fn serve(interface: &str, address: IpAddr) -> io::Result<()> {
    let (mut receiver, mut transmitter, _attached) =
        open_queue(interface, address, HTTP_PORT..HTTP_PORT + 1, Role::Listener)?;
    announce_ready();
    loop {
        receiver.receive(|frame| {
            reflect(frame, |envelope, header, options, payload| {
                transmitter.send(|room| write_segment(room, envelope, header, options, payload));
            });
            Ok(())
        })?;
        transmitter.flush()?;
    }
}

/// The same on a memory link, whose rings xsk-rs cannot map.
pub fn reflect_memory_link(
    (mut receiver, mut transmitter): (shunt_xsk::Receiver, shunt_xsk::Transmitter),
    is_done: &AtomicBool,
) -> io::Result<()> {
    while !is_done.load(Ordering::Relaxed) {
        for frame in receiver.receive().iter().flat_map(Batch::frames) {
            reflect(frame, |envelope, header, options, payload| {
                if let Some(room) = transmitter.frame_for(MAX_HEADERS + payload.len()) {
                    let len = write_segment(room, envelope, header, options, payload);
                    transmitter.commit(len);
                }
            });
        }
        transmitter.flush()?;
    }
    Ok(())
}

/// The client's acknowledgement number says where our side of the stream stands.
#[inline]
fn reflect(frame: &[u8], mut transmit: impl FnMut(&Envelope<'_>, &Header, &[u8], &[u8])) {
    let (Ok(Packet::Tcp(segment)), Some(own_mac)) = (
        parse(frame, Checksums::AcceptUnfinished),
        frame.first_chunk(),
    ) else {
        return;
    };
    let envelope = Envelope::new(*own_mac, segment.hop, &segment.flow);
    let mut header = Header {
        seq: segment.header.ack,
        ack: segment.header.seq + segment.sequence_len(),
        flags: Flags::ACK,
        window: u16::MAX,
        ..Header::default()
    };
    let mut send = |header: &Header, options: &[u8], payload: &[u8]| {
        transmit(&envelope, header, options, payload);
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
