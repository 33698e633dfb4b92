//! Sending many frames' worth as one large segment, for the device to cut up.
//!
//! The wire gets the same frames at the same times as without it. The egress's two ways are two
//! queues, so a connection changes ways only when the one that it leaves is empty.

use shunt_wire::LargeSegment;

use super::Tcb;
use super::building::{Blocked, Outgoing};
use super::selection::Selection;
use crate::context::Context;
use crate::{Counter, Egress, Offload};

/// Fewer frames than this cost less by way of the ring.
const MIN_FRAMES: u32 = 4;

impl Tcb {
    /// Whether the connection's last segment was offloaded, and may not have left yet.
    #[inline]
    pub(super) fn is_offloading(&self) -> bool {
        let sender = &self.sender;
        let last = sender.flight.as_ref().and_then(|it| it.offloaded_end);
        last == Some(sender.nxt) && sender.una != sender.nxt
    }

    /// Sends `selection`, with all that may follow it at once. Returns the number of frames, or `None`
    /// if `selection` is to go as an ordinary frame.
    #[inline(never)]
    pub(super) fn offload_data(
        &mut self,
        selection: Selection,
        options: &[u8],
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<Option<u32>, Blocked> {
        let mss = self.sender.path.mss - options.len() as u32;
        let frames = MIN_FRAMES..=LargeSegment::MOST_FRAMES.min(LargeSegment::MOST_TEXT / mss);
        let wide = egress
            .can_offload()
            .then(|| self.widen(selection, mss, frames, cx));
        let selection = wide.flatten().unwrap_or(selection);
        let (outgoing, window) = self.data_segment(selection.range, options, cx);
        let frames = self.offload(&outgoing, cx, egress)?;
        if frames.is_some() {
            self.on_data_sent(selection, &outgoing, window, cx);
            if let Some(flight) = &mut self.sender.flight {
                flight.offloaded_end = Some(self.sender.nxt);
            }
        }
        Ok(frames)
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
            envelope: self.envelope(outgoing.is_ecn_capable, cx),
            header: outgoing.header,
            options: outgoing.options,
            text_len: outgoing.text_len as usize,
            mss: sender.path.mss as usize - outgoing.options.len(),
        };
        let frames = segment.frames() as u32;
        if frames > 1 || is_offloading && !egress.has_sent_offloaded() {
            // With a receive queue, duplicate ACKs may have gone just before.
            let may_have_frames = sender.una != sender.nxt || self.receiver.queue.is_some();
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
