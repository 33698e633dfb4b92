//! What all connections of an engine share.

use std::sync::Arc;

use shunt_memory::Arena;

use crate::engine::{Listeners, Replies};
use crate::fast_open::Tickets;
use crate::store::{BufferPool, Spares};
use crate::tcb::{Flight, Inbox};
use crate::time::{MILLISECOND, Micros};
use crate::{Config, Counters, Instant, LinkProperties, SocketOptions};

pub(crate) struct Context {
    pub now: Instant,
    /// `now` on the timestamp clock.
    pub now_millis: u32,
    pub config: Config,
    pub link: LinkProperties,
    pub counters: Counters,
    pub buffers: BufferPool,
    pub flights: Arena<Flight>,
    pub inboxes: Spares<Inbox>,
    pub listeners: Listeners,
    pub replies: Replies,
    pub tickets: Tickets,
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
            flights: Arena::default(),
            inboxes: Spares::default(),
            listeners: Listeners::default(),
            replies: Replies::default(),
            tickets: Tickets::default(),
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

    /// How long ago the timestamp clock read `millis`, if that is no more than `limit`.
    pub fn age_of(&self, millis: u32, limit: Micros) -> Option<Micros> {
        let age = self.now_millis.wrapping_sub(millis).max(1);
        Some(Micros::from(age) * MILLISECOND).filter(|age| *age <= limit)
    }

    /// Connections mostly have the same options, so they share one copy.
    pub fn share(&mut self, options: &SocketOptions) -> Arc<SocketOptions> {
        if *self.recent_options != *options {
            self.recent_options = Arc::new(*options);
        }
        Arc::clone(&self.recent_options)
    }
}
