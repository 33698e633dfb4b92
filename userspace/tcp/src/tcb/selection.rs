//! Choosing what a connection sends next: lost or new data, within the windows, Nagle's algorithm
//! and the pacer. [`building`](super::building) makes the segment.

use std::ops::RangeInclusive;

use shunt_wire::SeqRange;

use super::Tcb;
use crate::Instant;
use crate::context::Context;
use crate::flight::Forced;

/// Sequence numbers to send now. They may end with the FIN's.
#[derive(Clone, Copy)]
pub(super) struct Selection {
    pub range: SeqRange,
    /// Its last frame is not full.
    pub is_short: bool,
    /// A timer asked for it, so the pacer does not hear of it.
    pub is_forced: bool,
    pub is_probe: bool,
    pub rate: Option<f64>,
}

impl Tcb {
    #[inline]
    pub(super) fn has_data_to_send(&self) -> bool {
        let sender = &self.sender;
        sender.nxt != sender.end + u32::from(sender.fin_queued)
            || sender
                .flight
                .as_ref()
                .is_some_and(|flight| flight.forced.is_some() || flight.recovery.needs_slow_path())
    }

    /// Lost data goes before new data (RFC 6675 §4). `mss` is what options leave of a segment.
    #[inline(always)]
    pub(super) fn select(&mut self, mss: u32, cx: &Context) -> Option<Selection> {
        let sender = &mut self.sender;
        let (outstanding, edge, unsent) = (
            sender.outstanding(),
            sender.una + sender.window,
            sender.unsent(),
        );
        let flight = sender.flight.as_mut()?;
        flight.paced_until = Instant::NEVER;
        let lost = flight.recovery.next_lost();
        let start = lost.map_or(sender.nxt, |lost| lost.start);
        let limit = lost.map_or(sender.end + u32::from(sender.fin_queued), |lost| lost.end);
        let len = limit
            .min(sender.end)
            .past(start)
            .min(mss)
            .min(edge.past(start));
        let fin = start + len == sender.end && limit > sender.end;
        let range = SeqRange::new(start, start + len + u32::from(fin));
        let selection = Selection {
            range,
            is_short: len < mss,
            is_forced: flight.forced.is_some(),
            is_probe: flight.forced == Some(Forced::LossProbe),
            rate: None,
        };

        match flight.forced {
            Some(Forced::LossProbe) if len == 0 && !fin => {
                let tail = SeqRange::new(sender.nxt.min(sender.end) - mss, sender.nxt)
                    .overlap(outstanding);
                return Some(Selection {
                    range: tail,
                    ..selection
                });
            }
            Some(_) if !range.is_empty() => return Some(selection),
            _ if range.is_empty() => {
                flight.forced = None;
                return None;
            }
            _ => {}
        }
        let pipe = flight.recovery.pipe(outstanding.end - outstanding.start);
        // A Fast Open server's SYN is in flight too, but is not data.
        if pipe > 0 && pipe + len > sender.path.cwnd + u32::from(self.state.is_opening()) {
            return None;
        }
        if len < mss && lost.is_none() && !fin {
            // RFC 9293 §3.8.6.2.1, with the variant of Nagle's rule in appendix A.3.
            let is_worth_sending = len == unsent || len >= sender.max_window / 2;
            let follows_short = || {
                flight
                    .short_end
                    .is_some_and(|end| end.within(sender.una + 1, sender.nxt) && pipe > 0)
            };
            if !is_worth_sending || !self.options.nodelay && follows_short() {
                return None;
            }
        }
        let rate = flight.pacing_rate(pipe, 0, &sender.path, &cx.config);
        if rate.is_some()
            && let Some(until) = flight.pacer.hold_until(cx.now)
        {
            flight.paced_until = until;
            return None;
        }
        Some(Selection { rate, ..selection })
    }

    /// Adds the segments that would be chosen next, if that makes a number of frames in `frames`.
    pub(super) fn widen(
        &self,
        first: Selection,
        mss: u32,
        frames: RangeInclusive<u32>,
        cx: &Context,
    ) -> Option<Selection> {
        let (min_frames, max_frames) = frames.into_inner();
        let (sender, start) = (&self.sender, first.range.start);
        let flight = sender.flight.as_ref()?;
        let is_new_data = start == sender.nxt
            && !first.is_forced
            && flight.urgent_end.is_none()
            && !flight.recovery.owes_cwr()
            && !flight.recovery.controller.is_resuming();
        // Each signed frame has a digest of its own.
        if !is_new_data || self.negotiated.signed() {
            return None;
        }
        let (pipe, unsent) = (
            flight.recovery.pipe(sender.outstanding().len()),
            sender.unsent(),
        );
        let allowed = unsent
            .min((sender.una + sender.window).past(start))
            .min(sender.path.cwnd.saturating_sub(pipe));
        // Nagle's rule may hold a short last segment back.
        let frames = if allowed == unsent && self.options.nodelay {
            allowed.div_ceil(mss)
        } else {
            allowed / mss
        };
        let frames = frames.min(max_frames);
        if frames < min_frames {
            return None;
        }
        let is_paced = |frame: &u32| {
            let rate = flight.pacing_rate(pipe, frame * mss, &sender.path, &cx.config);
            rate.is_some()
        };
        let frames = match first.rate {
            Some(rate) => frames.min(1 + flight.pacer.room(rate, &sender.path, cx.now) / mss),
            None if is_paced(&(frames - 1)) => (1..frames).find(is_paced).unwrap_or(1),
            None => frames,
        };
        let len = allowed.min(frames * mss);
        let fin = len == unsent && sender.fin_queued;
        (frames >= min_frames).then_some(Selection {
            range: SeqRange::new(start, start + len + u32::from(fin)),
            is_short: len < frames * mss,
            ..first
        })
    }
}
