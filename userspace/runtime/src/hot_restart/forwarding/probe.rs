//! Finds an old process that has stopped answering.
//!
//! A process answers only for frames that are not its own, so silence alone proves nothing. The
//! supervisor therefore asks each of its workers about a segment of a flow that nobody can have.

use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, write_segment};
use socket2::Socket;

use super::frame_channel::{Kind, record_header};

/// Rounds are counted instead of time, since none is made while this process is itself stopped.
pub(super) const ROUNDS_TO_STALL: u32 = 10;
/// The XDP program redirects no frame for this address.
const PROBE_MAC: [u8; 6] = [0; 6];

/// The frame channels to one old process, shared by the supervisor and the workers.
pub(crate) struct OldEndpoint {
    pub(crate) generation: u64,
    /// One for each of its workers.
    pub(crate) sockets: Vec<Arc<Socket>>,
    round: AtomicU32,
    /// For each socket, the last round whose probe has come back, plus the later ones that do not count.
    answered: Vec<AtomicU32>,
    is_stalled: AtomicBool,
}

impl OldEndpoint {
    pub(crate) fn new(generation: u64, sockets: Vec<Arc<Socket>>) -> Arc<Self> {
        Arc::new(Self {
            generation,
            answered: sockets.iter().map(|_| AtomicU32::new(0)).collect(),
            sockets,
            round: AtomicU32::new(0),
            is_stalled: AtomicBool::new(false),
        })
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.is_stalled.load(Relaxed)
    }

    /// Judges the earlier probes and sends the next, as the process of `generation`. Never waits.
    pub(crate) fn probe(&self, generation: u64) {
        let round = self.round.fetch_add(1, Relaxed) + 1;
        let mut is_stalled = false;
        for (index, (socket, answered)) in self.sockets.iter().zip(&self.answered).enumerate() {
            // Our own worker is behind, and the answer may be among what it has not read.
            if matches!(socket.peek(&mut [MaybeUninit::uninit()]), Ok(1..)) {
                answered.fetch_add(1, Relaxed);
            }
            let frame = probe_frame(index as u16, round);
            let header = record_header(Kind::Ask, super::tag_of(generation), frame.len());
            let sent = socket.send_with_flags(&[&header, &*frame].concat(), libc::MSG_NOSIGNAL);
            // A worker that is exiting takes no more questions, and holds none up.
            let is_closed = sent.is_err_and(|error| error.kind() != ErrorKind::WouldBlock);
            is_stalled |=
                !is_closed && round.saturating_sub(answered.load(Relaxed)) > ROUNDS_TO_STALL;
        }
        self.is_stalled.store(is_stalled, Relaxed);
    }

    pub(super) fn note_answer(&self, (index, round): (u16, u32)) {
        if let Some(answered) = self.answered.get(usize::from(index)) {
            answered.fetch_max(round, Relaxed);
        }
    }
}

/// A reset, which no engine answers, with the socket and the round as its source MAC address.
fn probe_frame(index: u16, round: u32) -> Vec<u8> {
    let flow = FlowKey {
        local: IpAddr::from([192, 0, 2, 1]).into(),
        remote: IpAddr::from([192, 0, 2, 2]).into(),
        local_port: 0,
        remote_port: 0,
    };
    let ([a, b], [c, d, e, f]) = (index.to_le_bytes(), round.to_le_bytes());
    let hop = Hop {
        mac: PROBE_MAC,
        vlan: Hop::UNTAGGED,
    };
    let header = Header {
        flags: Flags::RST,
        ..Header::default()
    };
    let mut frame = vec![0; 128];
    let len = write_segment(
        &mut frame,
        &Envelope::new([a, b, c, d, e, f], hop, &flow),
        &header,
        &[],
        &[],
    );
    frame.truncate(len);
    frame
}

/// The socket and the round, if the frame is a probe.
pub(super) fn read_probe(frame: &[u8]) -> Option<(u16, u32)> {
    let [a, b, round @ ..] = *frame.strip_prefix(&PROBE_MAC)?.first_chunk::<6>()?;
    Some((u16::from_le_bytes([a, b]), u32::from_le_bytes(round)))
}
