//! Whose a frame is, where the engines of several processes serve one port.

use shunt_wire::{Flags, Packet, Segment, parse};

use super::Engine;
use crate::store::Entry;

/// What an engine can say of a frame without acting on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Classification {
    /// It is for one of this engine's flows, or too damaged to be anyone's.
    pub is_known: bool,
    /// The worker that it would be handed to.
    pub other_worker: Option<u8>,
    pub is_syn: bool,
    pub has_listener: bool,
}

impl Engine {
    pub fn classify(&self, frame: &[u8]) -> Classification {
        let packet = parse(frame, self.cx.link.checksums);
        let (flow, segment) = match &packet {
            Ok(Packet::Tcp(segment)) => (&segment.flow, Some(segment)),
            Ok(Packet::Icmp(error)) => (&error.flow, None),
            Err(_) => {
                return Classification {
                    is_known: true,
                    ..Classification::default()
                };
            }
        };
        let hash = self.table.hash(flow);
        let entry = self.find(hash, flow);
        let directory = self.directory.as_ref().filter(|_| entry.is_none());
        Classification {
            is_known: match segment {
                Some(segment) => self.expects(segment, entry, hash),
                None => entry.is_some(),
            },
            other_worker: directory.and_then(|directory| directory.owner(flow)),
            is_syn: segment.is_some_and(|one| one.has(Flags::SYN) && !one.has(Flags::ACK)),
            has_listener: self.cx.listeners.matching(flow).is_some(),
        }
    }

    /// A repeated or forged SYN makes a half-open entry for a flow that is alive elsewhere, and a
    /// client may open a flow elsewhere that is in TIME-WAIT here. So those must match exactly.
    fn expects(&self, segment: &Segment<'_>, entry: Option<Entry>, hash: u32) -> bool {
        let (sent, received) = match entry {
            None => return segment.has(Flags::ACK) && self.cookies.is_used(segment, hash),
            Some(Entry::Connection(_)) => return true,
            Some(Entry::HalfOpen(index)) => {
                let handshake = &self.half_open.slab[index].handshake;
                (handshake.iss + 1, handshake.irs + 1)
            }
            Some(Entry::TimeWait(index)) => {
                let entry = &self.time_wait.slab[index];
                (entry.snd_nxt, entry.rcv_nxt)
            }
        };
        match segment.has(Flags::ACK) {
            // After a simultaneous close, the peer's FIN does not cover ours.
            true => segment.header.ack == sent || segment.header.ack + 1 == sent,
            false => segment.header.seq == received,
        }
    }
}
