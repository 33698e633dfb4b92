//! TIME-WAIT (RFC 9293 §3.6.1), safe from RSTs (RFC 1337) and open to a new SYN (RFC 6191).

use shunt_wire::{Flags, FlowKey, Header, Segment, Seq};

use super::{Engine, Reply};
use crate::store::Entry;
use crate::tcb::{TimestampClock, window_field};
use crate::time::is_before;
use crate::{Application, Config, Counter, Discard};

/// A new ISN lies this far past the old connection's last number.
const ISN_GAP: u32 = 1 << 17;
/// Long enough for any peer's timestamp clock to tick (RFC 7323 §5.4).
const REUSE_AFTER_MILLIS: u32 = 1000;

pub(super) struct TimeWait {
    pub flow: FlowKey,
    snd_nxt: Seq,
    rcv_nxt: Seq,
    clock: TimestampClock,
    has_timestamps: bool,
    window: u16,
    /// Both on the timestamp clock.
    began: u32,
    next_challenge: u32,
}

impl TimeWait {
    /// RFC 6191 §2.
    fn yields_to(&self, syn: &Segment<'_>, config: &Config) -> bool {
        let is_further_on = syn.header.seq >= self.rcv_nxt;
        match syn.header.timestamps.filter(|_| config.timestamps) {
            Some(stamps) if self.has_timestamps => {
                is_before(self.clock.recent, stamps.value)
                    || stamps.value == self.clock.recent && is_further_on
            }
            Some(_) => true,
            None => is_further_on,
        }
    }
}

impl Engine {
    /// Puts an entry in the TCB's place in the table. False if there is no room.
    pub(super) fn begin_time_wait(&mut self, connection: u32) -> bool {
        if self.time_wait.slab.is_full() {
            self.cx.counters.count(Counter::TimeWaitOverflows);
            return false;
        }
        let tcb = &self.connections.slab[connection];
        let index = self.time_wait.slab.insert(|_, _| TimeWait {
            flow: tcb.flow,
            snd_nxt: tcb.sender.nxt,
            rcv_nxt: tcb.receiver.nxt,
            clock: tcb.clock,
            has_timestamps: tcb.terms.timestamps,
            window: window_field(tcb.receiver.window(), tcb.terms.receive_scale),
            began: self.cx.now_millis,
            next_challenge: self.cx.now_millis,
        });
        self.table.replace(
            self.table.hash(&tcb.flow),
            Entry::Connection(connection),
            Entry::TimeWait(index),
        );
        self.time_wait
            .timers
            .set(index, self.cx.now + self.cx.config.time_wait);
        true
    }

    pub(super) fn end_time_wait(&mut self, index: u32) {
        let flow = self.time_wait.slab[index].flow;
        self.forget(&flow, Entry::TimeWait(index));
        self.time_wait.free(index);
    }

    /// Lets an active open take the flow once PAWS can tell old segments from new, and
    /// returns its ISN.
    pub(super) fn reopen_time_wait(&mut self, index: u32) -> Option<Seq> {
        let entry = &self.time_wait.slab[index];
        let is_safe = entry.has_timestamps
            && self.cx.now_millis.wrapping_sub(entry.began) >= REUSE_AFTER_MILLIS;
        is_safe.then(|| self.reuse(index))
    }

    fn reuse(&mut self, index: u32) -> Seq {
        self.cx.counters.count(Counter::TimeWaitReused);
        let iss = self.time_wait.slab[index].snd_nxt + ISN_GAP;
        self.end_time_wait(index);
        iss
    }

    pub(super) fn on_time_wait(
        &mut self,
        index: u32,
        segment: &Segment<'_>,
        hash: u32,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        let (entry, header) = (&mut self.time_wait.slab[index], &segment.header);
        if segment.has(Flags::RST) {
            return Err(Discard::TimeWait);
        }
        if segment.has(Flags::SYN)
            && !segment.has(Flags::ACK)
            && entry.yields_to(segment, &self.cx.config)
            && self.cx.listeners.matching(&segment.flow).is_some()
        {
            let iss = self.reuse(index);
            return self.on_no_connection(segment, hash, Some(iss), app);
        }
        if self.completes_cookie(segment, index) {
            self.reuse(index);
            return self.on_no_connection(segment, hash, None, app);
        }
        let entry = &mut self.time_wait.slab[index];
        let len = segment.sequence_len();
        if len == 0 && header.seq == entry.rcv_nxt {
            return Err(Discard::TimeWait);
        }
        if segment.has(Flags::FIN) && header.seq + len == entry.rcv_nxt {
            self.time_wait
                .timers
                .set(index, self.cx.now + self.cx.config.time_wait);
        } else if !self.cx.may_challenge(&mut entry.next_challenge, 0) {
            return Err(Discard::TimeWait);
        }
        let ack = Header {
            seq: entry.snd_nxt,
            ack: entry.rcv_nxt,
            flags: Flags::ACK,
            window: entry.window,
            urgent: 0,
            timestamps: entry.has_timestamps.then(|| entry.clock.read(&self.cx)),
        };
        self.cx.reply(Reply::new(segment.flow, segment.hop, ack));
        Err(Discard::TimeWait)
    }

    /// The XDP program answers a SYN without asking us, so the first we see of a new
    /// connection can be its ACK.
    fn completes_cookie(&mut self, segment: &Segment<'_>, index: u32) -> bool {
        let (entry, header) = (&self.time_wait.slab[index], &segment.header);
        let is_new = segment.has(Flags::ACK)
            && header.ack != entry.snd_nxt
            && entry.yields_to(segment, &self.cx.config);
        is_new
            && self
                .cookie_keys()
                .open(&segment.flow, header.seq - 1, header.ack - 1)
                .is_some()
    }
}
