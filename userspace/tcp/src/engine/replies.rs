//! Empty segments that need no TCB: SYN-ACKs, RSTs, probes and the ACKs of TIME-WAIT.

use std::collections::VecDeque;

use shunt_wire::{Envelope, Flags, FlowKey, Header, Hop, OptionList, Segment, write_segment};

use crate::context::Context;
use crate::negotiation::Terms;
use crate::time::SECOND;
use crate::{Counter, Egress, SocketOptions};

/// Beyond this, replies are lost as they could be on the wire.
const CAPACITY: usize = 1 << 16;

pub(crate) struct Reply {
    flow: FlowKey,
    hop: Hop,
    header: Header,
    pub options: OptionList,
    dscp: u8,
    hop_limit: u8,
}

impl Reply {
    #[inline]
    pub fn new(flow: FlowKey, hop: Hop, header: Header) -> Self {
        Self {
            flow,
            hop,
            header,
            options: OptionList::default(),
            dscp: 0,
            hop_limit: Envelope::DEFAULT_HOP_LIMIT,
        }
    }

    #[inline]
    pub fn with_options_of(self, options: &SocketOptions) -> Self {
        Self {
            dscp: options.dscp,
            hop_limit: options.hop_limit,
            ..self
        }
    }

    /// RFC 3168 §6.1.1.
    pub fn syn_flags(is_syn_ack: bool, terms: &Terms) -> Flags {
        let ecn = Flags::ECE | Flags::CWR.when(!is_syn_ack);
        Flags::SYN | Flags::ACK.when(is_syn_ack) | ecn.when(terms.ecn)
    }
}

#[derive(Default)]
pub(crate) struct Replies {
    queue: VecDeque<Reply>,
    /// The current second, and the RSTs that strangers got in it.
    resets: (u64, u32),
    go_first: bool,
    /// The count of segments sent when the turn to go first last changed hands.
    turn_began: u64,
}

impl Replies {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Whether replies get frames before connections do in this poll.
    #[inline]
    pub fn go_first(&self) -> bool {
        self.go_first
    }

    /// Ends a poll. While replies are left over, they and the connections take turns to go first,
    /// so that neither starves the other. A turn in which no frame was free does not count.
    pub fn take_turns(&mut self, segments_sent: u64) {
        if !self.is_empty()
            && std::mem::replace(&mut self.turn_began, segments_sent) != segments_sent
        {
            self.go_first = !self.go_first;
        }
    }
}

impl Context {
    #[inline]
    pub fn reply(&mut self, reply: Reply) {
        if self.replies.queue.len() < CAPACITY {
            self.replies.queue.push_back(reply);
        } else {
            self.counters.count(Counter::RepliesOverflowed);
        }
    }

    /// Whether a flow may send a challenge ACK now (RFC 5961 §7), in which case `next` moves on by
    /// at least `millis`. The limit is per flow, as a shared one is a side channel.
    pub fn may_challenge(&mut self, next: &mut u32, millis: u32) -> bool {
        let interval = (self.config.challenge_ack_interval.as_millis() as u32).max(millis);
        if (1..=interval).contains(&next.wrapping_sub(self.now_millis)) {
            self.counters.count(Counter::ChallengeAcksLimited);
            return false;
        }
        self.counters.count(Counter::ChallengeAcks);
        *next = self.now_millis.wrapping_add(interval);
        true
    }

    /// RFC 9293 §3.10.7.1: a RST that the segment's sender will accept. A RST gets none.
    pub fn reset_sender_of(&mut self, segment: &Segment<'_>) {
        if segment.has(Flags::RST) {
            return;
        }
        let (second, (counted_in, sent)) = (self.now.as_micros() / SECOND, self.replies.resets);
        let sent = if second == counted_in { sent } else { 0 };
        if sent >= self.config.max_resets_per_second {
            return self.counters.count(Counter::ResetsLimited);
        }
        self.replies.resets = (second, sent + 1);
        let header = if segment.has(Flags::ACK) {
            Header {
                seq: segment.header.ack,
                flags: Flags::RST,
                ..Header::default()
            }
        } else {
            Header {
                ack: segment.header.seq + segment.sequence_len(),
                flags: Flags::RST | Flags::ACK,
                ..Header::default()
            }
        };
        self.reply(Reply::new(segment.flow, segment.hop, header));
    }

    /// Sends replies until none is left or the egress is dry.
    pub fn flush_replies(&mut self, egress: &mut impl Egress) {
        while let Some(reply) = self.replies.queue.front() {
            let mac = egress.next_hop(&reply.flow).unwrap_or(reply.hop.mac);
            let Some(frame) = egress.frame() else {
                return;
            };
            let envelope = Envelope {
                traffic_class: reply.dscp << 2,
                hop_limit: reply.hop_limit,
                ..Envelope::new(self.link.mac, Hop { mac, ..reply.hop }, &reply.flow)
            };
            let len = write_segment(
                frame,
                &envelope,
                &reply.header,
                reply.options.as_bytes(),
                &[],
            );
            egress.commit(len);
            self.counters.count(Counter::SegmentsOut);
            self.counters.add(
                Counter::ResetsOut,
                reply.header.flags.has(Flags::RST).into(),
            );
            self.replies.queue.pop_front();
        }
        self.replies.go_first = false;
    }
}
