//! Empty segments that need no TCB: SYN-ACKs, RSTs, probes and the ACKs of TIME-WAIT.

use std::collections::VecDeque;

use shunt_wire::{
    Envelope, Flags, FlowKey, Header, Hop, MAX_HEADERS, OptionList, Segment, SynOptions,
    write_segment_with,
};

use crate::time::SECOND;
use crate::{Config, Counter, Counters, Egress, Instant, LinkProperties, Route, SocketOptions};

/// Beyond this, replies are lost as they could be on the wire.
const CAPACITY: usize = 1 << 16;
/// Further replies do not wait for their route.
const MAX_HELD: usize = 256;

pub(crate) struct Reply {
    flow: FlowKey,
    hop: Hop,
    header: Header,
    /// Of a SYN-ACK. Its MSS is final only once the route is known.
    pub offer: Option<SynOptions>,
    /// When it stops waiting for a route, once it has begun to.
    held_until: Instant,
    dscp: u8,
    hop_limit: Option<u8>,
}

impl Reply {
    #[inline]
    pub fn new(flow: FlowKey, hop: Hop, header: Header) -> Self {
        Self {
            flow,
            hop,
            header,
            offer: None,
            held_until: Instant::NEVER,
            dscp: 0,
            hop_limit: None,
        }
    }

    /// RFC 9293 §3.10.7.1: a RST that the segment's sender will accept.
    pub fn reset_for(segment: &Segment<'_>) -> Self {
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
        Self::new(segment.flow, segment.hop, header)
    }

    #[inline]
    pub fn with_options_of(self, options: &SocketOptions) -> Self {
        Self {
            dscp: options.dscp,
            hop_limit: options.hop_limit,
            ..self
        }
    }

    #[inline]
    fn write(&mut self, route: Route, link: &LinkProperties, frame: &mut [u8]) -> usize {
        if let Route::Known {
            next_hop: Some(mac),
            ..
        } = route
        {
            self.hop.mac = mac;
        }
        let options = self
            .offer
            .as_mut()
            .map_or_else(OptionList::default, |offer| {
                route.limit(offer, &self.flow);
                OptionList::for_syn(offer, self.header.timestamps.take())
            });
        let envelope = Envelope {
            traffic_class: self.dscp << 2,
            hop_limit: link.hop_limit(self.hop_limit, &self.flow),
            ..Envelope::new(link.mac, self.hop, &self.flow)
        };
        write_segment_with(frame, &envelope, &self.header, options.as_bytes(), 0, |_| 0)
    }
}

#[derive(Default)]
pub(crate) struct Replies {
    queue: VecDeque<Reply>,
    /// So many at the front wait for their routes, until the epoch ends or the first gives up.
    held: usize,
    held_in: u16,
    held_until: Instant,
    /// The current second, and the RSTs sent in it for segments of no connection.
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

    /// When [`Self::flush`] has work, unless the routing epoch changes first.
    #[inline]
    pub fn deadline(&self, now: Instant) -> Instant {
        match self.queue.len() {
            0 => Instant::NEVER,
            len if len == self.held => self.held_until,
            _ => now,
        }
    }

    /// Whether replies get frames before connections do in this poll.
    #[inline]
    pub fn go_first(&self) -> bool {
        self.go_first
    }

    /// Ends a poll. While replies are left over, they and the connections take turns to go first,
    /// so that neither starves the other. A turn in which no frame was free does not count.
    pub fn take_turns(&mut self, segments_sent: u64) {
        if self.queue.len() > self.held
            && std::mem::replace(&mut self.turn_began, segments_sent) != segments_sent
        {
            self.go_first = !self.go_first;
        }
    }

    /// False if there is no room.
    #[inline]
    pub fn push(&mut self, reply: Reply) -> bool {
        let has_room = self.queue.len() < CAPACITY;
        if has_room {
            self.queue.push_back(reply);
        }
        has_room
    }

    /// Counts a RST for a segment of no connection, unless this second has had its `limit`.
    pub fn may_reset(&mut self, limit: u32, now: Instant) -> bool {
        let (second, (counted_in, sent)) = (now.as_micros() / SECOND, self.resets);
        let sent = if second == counted_in { sent } else { 0 };
        self.resets = (second, sent + u32::from(sent < limit));
        sent < limit
    }

    /// Sends replies until the TX ring is full, or only those that wait for a route are left.
    pub fn flush(
        &mut self,
        link: &LinkProperties,
        config: &Config,
        now: Instant,
        egress: &mut impl Egress,
        counters: &mut Counters,
    ) {
        let epoch = egress.routing_epoch();
        if std::mem::replace(&mut self.held_in, epoch) != epoch || self.held_until <= now {
            (self.held, self.held_until) = (0, Instant::NEVER);
        }
        while let Some(reply) = self.queue.get_mut(self.held) {
            match egress.route(&reply.flow) {
                Route::Pending if self.held < MAX_HELD && now < reply.held_until => {
                    reply.held_until = reply.held_until.min(now + config.route_timeout);
                    self.held_until = self.held_until.min(reply.held_until);
                    self.held += 1;
                    continue;
                }
                Route::Unreachable => counters.count(Counter::RepliesUnroutable),
                route => {
                    let Some(frame) = egress.frame_for(MAX_HEADERS) else {
                        return;
                    };
                    let len = reply.write(route, link, frame);
                    let len = config.md5_keys.sign(&reply.flow, frame, len);
                    egress.commit(len);
                    counters.count(Counter::SegmentsOut);
                    counters.add(
                        Counter::ResetsOut,
                        reply.header.flags.has(Flags::RST).into(),
                    );
                }
            }
            match self.held {
                0 => drop(self.queue.pop_front()),
                held => drop(self.queue.swap_remove_front(held)),
            }
        }
        self.go_first = false;
    }
}
