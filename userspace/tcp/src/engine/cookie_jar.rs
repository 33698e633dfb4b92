//! Which cookies an engine accepts: genuine ones of an epoch in which some were sent, once each.

use shunt_wire::{FlowKey, Segment, Seq, SynOptions};

use crate::cookie::CookieKeys;
use crate::{CookieSenders, Instant};

const SPENT_SLOTS: usize = 1 << 14;

pub(super) struct CookieJar {
    master: [u8; 16],
    keys: CookieKeys,
    /// With `None`, anyone may have sent any cookie.
    senders: Option<Box<dyn CookieSenders>>,
    /// The last epoch in which this engine sent a cookie, and the last in which another may have.
    sent_in: Option<u64>,
    vouched_for: Option<u64>,
    /// The cookies that lately opened a connection, so that a late duplicate of its first segment
    /// cannot open it again once it has ended. A newer cookie may displace an older one.
    spent: Box<[u32]>,
    /// When this engine last sent or accepted a cookie.
    pub last_used: Option<Instant>,
}

impl CookieJar {
    pub fn new(master: &[u8; 16]) -> Self {
        Self {
            master: *master,
            keys: CookieKeys::new(master, 0),
            senders: None,
            sent_in: None,
            vouched_for: None,
            spent: vec![0; SPENT_SLOTS].into(),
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
        if self.is_spent(ack, flow_hash) {
            return None;
        }
        let keys = self.keys.rotate(&self.master, unix_seconds);
        let (epoch, offer) = keys.open(&ack.flow, ack.header.seq - 1, ack.header.ack - 1)?;
        self.may_have_been_sent(epoch).then_some(offer)
    }

    pub fn is_program_answering(&self) -> bool {
        (self.senders.as_ref()).is_some_and(|senders| senders.is_program_answering())
    }

    pub fn is_spent(&self, ack: &Segment<'_>, flow_hash: u32) -> bool {
        self.spent[slot(ack, flow_hash)] == (ack.header.ack - 1).0
    }

    pub fn spend(&mut self, ack: &Segment<'_>, flow_hash: u32) {
        self.spent[slot(ack, flow_hash)] = (ack.header.ack - 1).0;
    }

    fn may_have_been_sent(&mut self, epoch: u64) -> bool {
        let Some(senders) = &mut self.senders else {
            return true;
        };
        if self.sent_in.max(self.vouched_for) >= Some(epoch) {
            return true;
        }
        let is_vouched_for = senders.may_have_sent(epoch);
        if is_vouched_for {
            self.vouched_for = Some(epoch);
        }
        is_vouched_for
    }
}

fn slot(ack: &Segment<'_>, flow_hash: u32) -> usize {
    (flow_hash ^ ack.header.ack.0) as usize % SPENT_SLOTS
}
