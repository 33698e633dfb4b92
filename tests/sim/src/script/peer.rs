//! The scripted end of a connection: translation between the script's numbers and the wire's.
//!
//! A SYN is written with the script's own initial sequence numbers, and every other segment
//! relative to them.

use std::collections::HashMap;

use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, IcmpError, Segment, Seq};

use super::Problem;
use super::syntax::{IcmpLine, TcpLine, TcpOption, TrafficClass};
use crate::frames::{self, ENGINE_MAC, PEER_MAC};
use crate::stream::Stream;

/// What the peer sends.
pub(super) const INBOUND: Stream = Stream::new(1);
/// What the socket calls write.
pub(super) const OUTBOUND: Stream = Stream::new(2);

const MAX_OPTIONS: usize = 40;
/// What fits in one IP packet beside the longest headers.
const MAX_PAYLOAD: u32 = 65_535 - 80;

#[derive(Default)]
pub(super) struct ScriptedPeer {
    /// As the engine sees it.
    pub flow: FlowKey,
    /// From the script's first SYN.
    peer_isn: Option<u32>,
    engine_isn: u32,
    engine_isn_in_script: u32,
    /// The engine's timestamp for each that the script has expected.
    timestamps: HashMap<u32, u32>,
    /// The engine's first timestamp less the script's.
    timestamp_offset: Option<u32>,
}

impl ScriptedPeer {
    pub(super) fn new(flow: FlowKey) -> Self {
        Self {
            flow,
            ..Self::default()
        }
    }

    /// What to add to the script's numbers for the peer's bytes and for the engine's.
    fn offsets(&self, flags: Flags) -> (u32, u32) {
        if flags.has(Flags::SYN) {
            (0, self.engine_isn.wrapping_sub(self.engine_isn_in_script))
        } else {
            (self.peer_isn.unwrap_or(0), self.engine_isn)
        }
    }

    pub(super) fn segment(&mut self, line: &TcpLine) -> Result<Vec<u8>, Problem> {
        let is_syn = line.flags.has(Flags::SYN);
        self.peer_isn = self.peer_isn.or(is_syn.then_some(line.seq));
        let (peer_offset, engine_offset) = self.offsets(line.flags);
        let options = self.encode_options(line, engine_offset);
        if options.len() > MAX_OPTIONS || line.len > MAX_PAYLOAD {
            return Err(Problem::Unsupported("the segment does not fit".into()));
        }
        let header = Header {
            seq: Seq(line.seq) + peer_offset,
            ack: Seq(line.ack)
                + if line.flags.has(Flags::ACK) {
                    engine_offset
                } else {
                    0
                },
            flags: line.flags,
            window: line.window.unwrap_or(u16::MAX),
            urgent: line.urgent,
            timestamps: None,
        };
        let offset = if is_syn { 0 } else { line.seq.wrapping_sub(1) };
        let payload = INBOUND.slice(offset.into(), line.len as usize);
        let flow = self.flow.reversed();
        let mut envelope = Envelope::new(PEER_MAC, Hop::untagged(ENGINE_MAC), &flow);
        envelope.traffic_class = line.traffic_class.map_or(0, TrafficClass::bits);
        Ok(frames::segment(&envelope, &header, &options, payload))
    }

    fn encode_options(&self, line: &TcpLine, engine_offset: u32) -> Vec<u8> {
        let mut bytes = Vec::new();
        for mut option in line.options.iter().flatten().cloned() {
            match &mut option {
                TcpOption::Sack(blocks) => shift(blocks, engine_offset),
                TcpOption::Timestamps { echo, .. } if line.flags.has(Flags::ACK) => {
                    let estimate = echo.wrapping_add(self.timestamp_offset.unwrap_or(0));
                    *echo = self.timestamps.get(echo).copied().unwrap_or(estimate);
                }
                _ => {}
            }
            bytes.extend(option.encode());
        }
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        bytes
    }

    pub(super) fn icmp_error(&self, line: &IcmpLine) -> Vec<u8> {
        frames::icmp_error(&IcmpError {
            flow: self.flow,
            seq: Seq(line.seq) + self.engine_isn,
            kind: line.kind,
        })
    }

    /// A segment of the engine's, in the script's numbers. The line that expects it fixes the
    /// origins of those numbers.
    pub(super) fn translate(
        &mut self,
        segment: &Segment<'_>,
        expected: &TcpLine,
    ) -> Result<TcpLine, Problem> {
        let header = segment.header;
        if segment.has(Flags::SYN) && expected.flags.has(Flags::SYN) {
            (self.engine_isn, self.engine_isn_in_script) = (header.seq.0, expected.seq);
        }
        if let Some((actual, (scripted, _))) = header.timestamps.zip(expected.timestamps()) {
            self.timestamps.insert(scripted, actual.value);
            self.timestamp_offset
                .get_or_insert(actual.value.wrapping_sub(scripted));
        }
        let (peer_offset, engine_offset) = self.offsets(header.flags);
        let line = TcpLine {
            traffic_class: Some(TrafficClass::Exactly(segment.traffic_class)),
            flags: header.flags,
            seq: (header.seq - engine_offset).0,
            len: segment.payload.len() as u32,
            ack: if segment.has(Flags::ACK) {
                (header.ack - peer_offset).0
            } else {
                0
            },
            window: Some(header.window),
            urgent: header.urgent,
            options: Some(self.decode_options(segment, peer_offset)?),
        };
        let first_byte = header.seq + u32::from(segment.has(Flags::SYN));
        let offset = (first_byte - self.engine_isn - 1u32).0;
        if !OUTBOUND.matches(offset.into(), segment.payload) {
            return Err(Problem::Failed(format!("`{line}` is not what was written")));
        }
        Ok(line)
    }

    fn decode_options(
        &self,
        segment: &Segment<'_>,
        offset: u32,
    ) -> Result<Vec<TcpOption>, Problem> {
        let mut options = match (segment.raw_options, segment.header.timestamps) {
            // The parser has recognised the usual padded timestamps, and nothing else.
            ([], Some(shunt_wire::Timestamps { value, echo })) => {
                vec![
                    TcpOption::Nop,
                    TcpOption::Nop,
                    TcpOption::Timestamps { value, echo },
                ]
            }
            (bytes, _) => TcpOption::decode_all(bytes)
                .ok_or_else(|| Problem::Failed("the engine sent malformed options".into()))?,
        };
        for option in &mut options {
            match option {
                TcpOption::Sack(blocks) => shift(blocks, offset.wrapping_neg()),
                TcpOption::Timestamps { value, .. } => {
                    *value = value.wrapping_sub(self.timestamp_offset.unwrap_or(0));
                }
                _ => {}
            }
        }
        Ok(options)
    }
}

fn shift(blocks: &mut [(u32, u32)], offset: u32) {
    for (start, end) in blocks {
        (*start, *end) = (start.wrapping_add(offset), end.wrapping_add(offset));
    }
}
