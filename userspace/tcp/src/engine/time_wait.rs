//! TIME-WAIT (RFC 9293 §3.6.1). Only its timer or a new connection ends it.
//!
//! A reset does not (RFC 1337), but after an exact one any SYN counts as new. Behind a NAT the
//! port may have gone to another host, whose clock and numbers RFC 6191 cannot compare.

use shunt_wire::{Flags, Header, Segment, Seq};

use super::Engine;
use super::entries::TimeWait;
use crate::negotiation::window_field;
use crate::replies::Reply;
use crate::store::Entry;
use crate::time::is_before;
use crate::{Application, Counter, Discard};

/// A new ISN lies this far past the old connection's last number.
const ISN_GAP: u32 = 1 << 17;
/// The same where neither PAWS nor the peer's numbers tell old segments from new. It is more than
/// any window, so their ACK fields do (RFC 5961 §5.2).
const WIDE_ISN_GAP: u32 = 3 << 29;
/// Long enough for any peer's timestamp clock to tick (RFC 7323 §5.4).
const REUSE_AFTER_MILLIS: u32 = 1000;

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
            has_timestamps: tcb.negotiated.timestamps,
            was_reset: false,
            window: window_field(tcb.receiver.window(), tcb.negotiated.receive_scale),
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
        is_safe.then(|| self.reuse(index, true))
    }

    /// `rejects_old_segments`: the new connection's timestamps or numbers keep old segments out.
    fn reuse(&mut self, index: u32, rejects_old_segments: bool) -> Seq {
        self.cx.counters.count(Counter::TimeWaitReused);
        let entry = &self.time_wait.slab[index];
        let iss = entry.snd_nxt
            + if rejects_old_segments && !entry.was_reset {
                ISN_GAP
            } else {
                WIDE_ISN_GAP
            };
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
            entry.was_reset |= header.seq == entry.rcv_nxt;
            return Err(Discard::TimeWait);
        }
        let rejects_old_segments = entry.has_timestamps || header.seq >= entry.rcv_nxt;
        if self.begins_connection(segment, index, hash)? {
            let iss = self.reuse(index, rejects_old_segments);
            return self.on_no_connection(segment, hash, Some(iss), app);
        }
        let entry = &mut self.time_wait.slab[index];
        let len = segment.sequence_len();
        if len == 0 && header.seq == entry.rcv_nxt {
            return Err(Discard::TimeWait);
        }
        if segment.has(Flags::FIN) && header.seq + len == entry.rcv_nxt {
            if let Some(stamps) = header.timestamps
                && is_before(entry.clock.recent, stamps.value)
            {
                entry.clock.recent = stamps.value;
            }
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

    /// Whether a listener would take this segment as the first of a new connection. The XDP
    /// program answers a SYN without asking us, so that can be the ACK of a cookie.
    fn begins_connection(
        &mut self,
        segment: &Segment<'_>,
        index: u32,
        hash: u32,
    ) -> Result<bool, Discard> {
        let (entry, header) = (&self.time_wait.slab[index], &segment.header);
        let listener = self.cx.listeners.matching(&segment.flow);
        let Some(has_room) = listener.map(|listener| listener.has_room()) else {
            return Ok(false);
        };
        let is_new = entry.was_reset || entry.is_older_than(segment, &self.cx.config);
        let begins = if segment.has(Flags::ACK) {
            is_new && header.ack != entry.snd_nxt && self.open_cookie(segment, hash).is_some()
        } else {
            is_new && header.flags & (Flags::SYN | Flags::FIN) == Flags::SYN
        };
        if begins {
            self.check_room(has_room)?;
        }
        Ok(begins)
    }
}
