//! The floor: a stateless AF_XDP reflector. It has no connections, timers, retransmission or
//! timestamps, and never sleeps, so what it costs is what the kernel's part of AF_XDP costs.

use std::ffi::CString;
use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

use shunt_wire::{Checksums, Envelope, Flags, Header, Packet, Segment, parse, write_segment};
use shunt_xdp::{LoadOptions, ModeRequest, Role, Steering};
use shunt_xsk::{Options, Receiver, Transmitter};

use super::{HTTP_PORT, announce_ready, answer};

const MSS: usize = 1460;
const MSS_OPTION: [u8; 4] = [2, 4, (MSS >> 8) as u8, MSS as u8];

/// The interface's first queue, with `ports` steered to it for as long as the third value lives.
pub fn open_queue(
    interface: &str,
    address: IpAddr,
    ports: Range<u16>,
    role: Role,
) -> io::Result<(Receiver, Transmitter, impl Sized + use<>)> {
    let name = CString::new(interface)?;
    // SAFETY: `name` ends with a NUL, and outlives the call.
    let index = unsafe { libc::if_nametoindex(name.as_ptr()) };
    let (receiver, transmitter) =
        shunt_xsk::open(interface, 0, &Options::default()).map_err(io::Error::other)?;
    let steer = || {
        let steering = Steering::load(LoadOptions::default())?;
        let attachment = steering.attach(index, ModeRequest::Native)?;
        steering.set_socket(0, receiver.as_fd().as_raw_fd())?;
        for port in ports {
            steering.steer(Some(address), port, role)?;
        }
        Ok::<_, shunt_xdp::Error>((steering, attachment))
    };
    let attached = steer().map_err(io::Error::other)?;
    Ok((receiver, transmitter, attached))
}

pub fn serve(interface: &str, address: IpAddr) -> io::Result<()> {
    let (mut receiver, mut transmitter, _attached) =
        open_queue(interface, address, HTTP_PORT..HTTP_PORT + 1, Role::Listener)?;
    announce_ready();
    loop {
        if let Some(batch) = receiver.receive() {
            for frame in batch.frames() {
                if let Ok(Packet::Tcp(segment)) = parse(frame, Checksums::AcceptUnfinished)
                    && let Some(own_mac) = frame.first_chunk()
                {
                    reflect(&segment, *own_mac, &mut transmitter);
                }
            }
        }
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
        if let Some(room) = transmitter.frame() {
            let len = write_segment(room, &envelope, header, options, payload);
            transmitter.commit(len);
        }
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
