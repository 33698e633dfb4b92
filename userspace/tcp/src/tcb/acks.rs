//! What an ACK does to the sending half.

use arrayvec::ArrayVec;
use shunt_wire::{Flags, Segment, SeqRange};

use super::Tcb;
use crate::Counter;
use crate::context::Context;
use crate::flight::SendTimer;
use crate::recovery::Ack;

/// The most doublings of the timeout that stand once data is acknowledged, though it cannot be
/// timed. They give over three seconds; more would stall a path that works but keeps losing.
const BACKOFF_AFTER_PROGRESS: u8 = 4;

impl Tcb {
    /// RFC 9293 §3.10.7.4, fifth step, for an ACK from SND.UNA to SND.NXT.
    #[inline(always)]
    pub(super) fn on_ack(&mut self, segment: &Segment<'_>, cx: &mut Context) {
        let (sender, header) = (&mut self.sender, &segment.header);
        let acked = SeqRange::new(sender.una, header.ack);
        let advanced = header.ack != sender.una;
        let old_window = sender.window;
        // The window counts from SND.UNA, so it must be taken whenever that moves.
        if advanced || header.seq >= sender.window_seq {
            sender.set_window(
                u32::from(header.window) << self.negotiated.send_scale,
                header.seq,
            );
        }
        sender.una = header.ack;
        let outstanding = sender.outstanding();
        if sender.flight.is_none() && segment.sack_blocks().next().is_some() {
            // A late D-SACK still bears on what the last flight left behind.
            sender.ensure_flight(&self.options, cx);
        }
        let Some(flight) = &mut sender.flight else {
            return;
        };
        if advanced {
            flight.queue.keep_last(sender.end.past(header.ack) as usize);
            flight.on_progress(cx.now);
            sender.backoff = sender.backoff.min(BACKOFF_AFTER_PROGRESS);
            self.user.soft_error = None;
        } else if old_window == 0 && sender.window > 0 {
            flight.on_progress(cx.now);
            sender.backoff = 0;
        } else if flight.timer == SendTimer::Persist || sender.window == 0 {
            // MUST-37: a peer that answers probes is alive, unless someone set a limit.
            if !self.user.released && self.options.user_timeout.is_none() {
                flight.waiting_since = cx.now;
            }
        }

        let is_fast_path = !flight.recovery.needs_slow_path()
            && segment.raw_options.is_empty()
            && !segment.has(Flags::ECE);
        if is_fast_path && advanced {
            flight.recovery.on_fast_path_ack(
                acked.end - acked.start,
                outstanding,
                &mut sender.path,
                cx.now,
            );
            sender.backoff = 0;
            return;
        }
        let is_duplicate = !advanced
            && segment.sequence_len() == 0
            && sender.window == old_window
            && old_window > 0;
        if !is_fast_path || is_duplicate && !self.negotiated.sack && !outstanding.is_empty() {
            self.on_slow_path_ack(segment, acked, is_duplicate, cx);
        }
    }

    #[inline(never)]
    pub(super) fn on_slow_path_ack(
        &mut self,
        segment: &Segment<'_>,
        acked: SeqRange,
        is_duplicate: bool,
        cx: &mut Context,
    ) {
        let outstanding = self.sender.outstanding();
        let mut sacks: ArrayVec<SeqRange, 4> = segment
            .sack_blocks()
            .take(if self.negotiated.sack { 4 } else { 0 })
            .collect();
        // RFC 2883 §5: the first block reports a duplicate if it is old or inside the second.
        let history = SeqRange::new(outstanding.start - self.sender.max_window, outstanding.end);
        let dsack = sacks.first().copied().filter(|first| {
            let is_repeat = first.start < segment.header.ack
                || sacks.get(1).is_some_and(|second| second.encloses(*first));
            is_repeat && !first.is_empty() && history.encloses(*first)
        });
        cx.counters.add(Counter::DsacksIn, dsack.is_some().into());
        sacks.retain(|block| !block.is_empty() && outstanding.encloses(*block));

        let timestamps = segment
            .header
            .timestamps
            .filter(|stamps| self.negotiated.timestamps && stamps.echo != 0);
        let ack = Ack {
            acked,
            nxt: outstanding.end,
            sacks: self.negotiated.sack.then_some(&sacks),
            dsack,
            echo: timestamps.map(|stamps| stamps.echo.wrapping_sub(self.clock.offset)),
            is_duplicate,
            congestion_echo: self.negotiated.ecn && segment.has(Flags::ECE),
        };
        if let Some(flight) = &mut self.sender.flight
            && flight
                .recovery
                .on_ack(&ack, &mut self.sender.path, cx.now, &mut cx.counters)
        {
            self.sender.backoff = 0;
        }
    }
}
