//! What all connections of an engine share.

use std::sync::Arc;

use shunt_memory::Arena;
use shunt_wire::{Flags, FlowKey, Segment};

use crate::clients::{Admission, Clients};
use crate::fast_open::FastOpenCache;
use crate::flight::Flight;
use crate::listeners::Listeners;
use crate::receive_queue::ReceiveQueue;
use crate::replies::{Replies, Reply};
use crate::store::{BufferPool, ExternalBytes, FreeList};
use crate::{Config, Counter, Counters, Discard, Egress, Instant, LinkProperties, SocketOptions};

pub(crate) struct Context {
    pub now: Instant,
    /// `now` on the timestamp clock.
    pub now_millis: u32,
    pub config: Config,
    pub link: LinkProperties,
    pub counters: Counters,
    pub buffers: BufferPool,
    pub external: ExternalBytes,
    pub flights: Arena<Flight>,
    pub receive_queues: FreeList<ReceiveQueue>,
    pub clients: Clients,
    pub listeners: Listeners,
    pub replies: Replies,
    pub fast_open_cache: FastOpenCache,
    recent_options: Arc<SocketOptions>,
}

impl Context {
    pub fn new(config: Config, now: Instant) -> Self {
        Self {
            now,
            now_millis: now.millis(),
            link: LinkProperties::default(),
            counters: Counters::default(),
            buffers: BufferPool::new(config.buffer_budget),
            external: ExternalBytes::default(),
            flights: Arena::default(),
            receive_queues: FreeList::default(),
            clients: Clients::default(),
            listeners: Listeners::default(),
            replies: Replies::default(),
            fast_open_cache: FastOpenCache::default(),
            recent_options: Arc::default(),
            config,
        }
    }

    #[inline]
    pub fn advance(&mut self, now: Instant) {
        if now > self.now {
            self.now = now;
            self.now_millis = now.millis();
        }
    }

    #[inline]
    pub fn reply(&mut self, reply: Reply) {
        if !self.replies.push(reply) {
            self.counters.count(Counter::RepliesOverflowed);
        }
    }

    pub fn flush_replies(&mut self, egress: &mut impl Egress) {
        self.replies.flush(
            &self.link,
            &self.config,
            self.now,
            egress,
            &mut self.counters,
        );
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

    /// [`Clients::admit`] for the peer of a passive open.
    #[inline]
    pub fn admit(&mut self, flow: &FlowKey) -> Result<Admission, Discard> {
        (self.clients).admit(&flow.remote, self.now, &mut self.counters)
    }

    /// Answers a segment that belongs to no connection. A RST gets no answer.
    pub fn reset_sender_of(&mut self, segment: &Segment<'_>) {
        if segment.has(Flags::RST) {
            return;
        }
        if self
            .replies
            .may_reset(self.config.max_resets_per_second, self.now)
        {
            self.reply(Reply::reset_for(segment));
        } else {
            self.counters.count(Counter::ResetsLimited);
        }
    }

    /// Connections mostly have the same options, so they share one copy.
    pub fn share(&mut self, options: &SocketOptions) -> Arc<SocketOptions> {
        if *self.recent_options != *options {
            self.recent_options = Arc::new(*options);
        }
        Arc::clone(&self.recent_options)
    }
}
