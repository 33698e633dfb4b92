//! Sending many frames' worth as one large segment, for the device to cut up.
//!
//! The wire gets the same frames at the same times as without it. The egress's two ways are two
//! queues, so a connection changes ways only when the one that it leaves is empty.

use shunt_wire::{LargeSegment, SeqRange};

use super::Tcb;
use super::building::{Blocked, Outgoing};
use super::output::Choice;
use crate::context::Context;
use crate::{Counter, Egress, Offload};

/// Fewer frames than this cost less one by one.
const FEWEST_FRAMES: u32 = 4;

impl Tcb {
    /// Whether the connection's last segment was offloaded, and may not have left yet.
    #[inline]
    pub(super) fn is_offloading(&self) -> bool {
        let sender = &self.sender;
        let last = sender.flight.as_ref().and_then(|it| it.offloaded_end);
        last == Some(sender.nxt) && sender.una != sender.nxt
    }

    /// Sends `choice`, with all that may follow it at once. Returns the number of frames, or `None`
    /// if `choice` is to go as an ordinary frame.
    #[inline(never)]
    pub(super) fn offload_data(
        &mut self,
        choice: Choice,
        options: &[u8],
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<Option<u32>, Blocked> {
        let mss = self.sender.path.mss - options.len() as u32;
        let wide = egress.can_offload().then(|| self.widen(choice, mss, cx));
        let choice = wide.flatten().unwrap_or(choice);
        let (outgoing, window) = self.data_segment(choice.range, options, cx);
        let frames = self.offload(&outgoing, cx, egress)?;
        if frames.is_some() {
            self.on_data_sent(choice, &outgoing, window, cx);
            if let Some(flight) = &mut self.sender.flight {
                flight.offloaded_end = Some(self.sender.nxt);
            }
        }
        Ok(frames)
    }

    /// Adds the segments that would be chosen next, if they are enough to be worth it.
    fn widen(&self, first: Choice, mss: u32, cx: &Context) -> Option<Choice> {
        let (sender, start) = (&self.sender, first.range.start);
        let flight = sender.flight.as_ref()?;
        let is_plain = start == sender.nxt
            && !first.is_forced
            && flight.urgent_end.is_none()
            && !flight.recovery.owes_cwr()
            && !flight.recovery.controller.is_resuming();
        if !is_plain {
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
        let frames = frames.min(LargeSegment::MOST_FRAMES.min(LargeSegment::MOST_TEXT / mss));
        if frames < FEWEST_FRAMES {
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
        (frames >= FEWEST_FRAMES).then_some(Choice {
            range: SeqRange::new(start, start + len + u32::from(fin)),
            is_short: len < frames * mss,
            ..first
        })
    }

    /// Offloads a segment if it is large, or must stay behind one that was. Returns the number of
    /// frames, or `None` if nothing was sent and ordinary frames may be.
    pub(super) fn offload(
        &mut self,
        outgoing: &Outgoing<'_>,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<Option<u32>, Blocked> {
        let (is_offloading, sender) = (self.is_offloading(), &self.sender);
        let Some(flight) = &sender.flight else {
            return Ok(None);
        };
        let segment = LargeSegment {
            envelope: self.envelope(outgoing.is_markable, cx),
            header: outgoing.header,
            options: outgoing.options,
            text_len: outgoing.text_len as usize,
            mss: sender.path.mss as usize - outgoing.options.len(),
        };
        let frames = segment.frames() as u32;
        if frames > 1 || is_offloading && !egress.has_sent_offloaded() {
            // With an inbox, duplicate ACKs may have gone just before.
            let may_have_frames = sender.una != sender.nxt || self.receiver.inbox.is_some();
            let text = (flight.queue).pieces(outgoing.offset as usize, segment.text_len);
            match egress.offload(&segment, text, may_have_frames && !is_offloading) {
                Offload::Sent => {
                    cx.counters.add(Counter::SegmentsOut, frames);
                    cx.counters.add(Counter::BytesOut, outgoing.text_len);
                    return Ok(Some(frames));
                }
                Offload::Refused if !is_offloading || egress.has_sent_offloaded() => {}
                Offload::Refused | Offload::Full => return Err(Blocked::Offload),
            }
        }
        if let Some(flight) = &mut self.sender.flight {
            flight.offloaded_end = None;
        }
        Ok(None)
    }
}
