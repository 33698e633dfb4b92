//! Which cookies an engine accepts: genuine ones of an epoch in which some were sent, once each.

use shunt_wire::{FlowKey, Segment, Seq, SynOptions};

use crate::cookie::CookieKeys;
use crate::{CookieSenders, Instant};

const USED_SLOTS: usize = 1 << 14;

pub(super) struct CookieState {
    master: [u8; 16],
    keys: CookieKeys,
    /// With `None`, anyone may have sent any cookie.
    senders: Option<Box<dyn CookieSenders>>,
    /// The last epoch in which this engine sent a cookie, and the last in which another may have.
    sent_in: Option<u64>,
    others_sent_in: Option<u64>,
    /// The cookies that lately opened a connection, so that a late duplicate of its first segment
    /// cannot open it again once it has ended. A newer cookie may displace an older one.
    used: Box<[u32]>,
    /// When this engine last sent or accepted a cookie.
    pub last_used: Option<Instant>,
}

impl CookieState {
    pub fn new(master: &[u8; 16]) -> Self {
        Self {
            master: *master,
            keys: CookieKeys::new(master, 0),
            senders: None,
            sent_in: None,
            others_sent_in: None,
            used: vec![0; USED_SLOTS].into(),
            last_used: None,
        }
    }

    pub fn set_senders(&mut self, senders: Box<dyn CookieSenders>) {
        self.senders = Some(senders);
    }

    pub fn make(
        &mut self,
        flow: &FlowKey,
        client_isn: Seq,
        offer: &SynOptions,
        unix_seconds: u64,
    ) -> Seq {
        let keys = self.keys.rotate(&self.master, unix_seconds);
        if self.sent_in.replace(keys.epoch()) != Some(keys.epoch())
            && let Some(senders) = &mut self.senders
        {
            senders.note_sent(keys.epoch());
        }
        keys.make(flow, client_isn, offer)
    }

    /// The options of the SYN whose cookie `ack` returns, if that is good.
    pub fn open(
        &mut self,
        ack: &Segment<'_>,
        flow_hash: u32,
        unix_seconds: u64,
    ) -> Option<SynOptions> {
        if self.is_used(ack, flow_hash) {
            return None;
        }
        let keys = self.keys.rotate(&self.master, unix_seconds);
        let (epoch, offer) = keys.open(&ack.flow, ack.header.seq - 1, ack.header.ack - 1)?;
        self.may_have_been_sent(epoch).then_some(offer)
    }

    pub fn is_program_answering(&self) -> bool {
        (self.senders.as_ref()).is_some_and(|senders| senders.is_program_answering())
    }

    pub fn is_used(&self, ack: &Segment<'_>, flow_hash: u32) -> bool {
        self.used[slot(ack, flow_hash)] == (ack.header.ack - 1).0
    }

    pub fn mark_used(&mut self, ack: &Segment<'_>, flow_hash: u32) {
        self.used[slot(ack, flow_hash)] = (ack.header.ack - 1).0;
    }

    fn may_have_been_sent(&mut self, epoch: u64) -> bool {
        let Some(senders) = &mut self.senders else {
            return true;
        };
        if self.sent_in.max(self.others_sent_in) >= Some(epoch) {
            return true;
        }
        let others_have_sent = senders.may_have_sent(epoch);
        if others_have_sent {
            self.others_sent_in = Some(epoch);
        }
        others_have_sent
    }
}

fn slot(ack: &Segment<'_>, flow_hash: u32) -> usize {
    (flow_hash ^ ack.header.ack.0) as usize % USED_SLOTS
}
