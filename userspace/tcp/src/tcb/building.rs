//! Building a connection's segments, and writing them into frames.

use shunt_wire::{
    Ecn, Envelope, Flags, Header, MAX_HEADERS, OptionList, SegmentTemplate, Seq, SeqRange,
    write_segment_with,
};

use super::Tcb;
use crate::context::Context;
use crate::negotiation::window_field;
use crate::{Counter, Egress};

/// Why a segment cannot be sent yet.
pub(crate) enum Blocked {
    /// The TX ring has no free frame.
    RingFull,
    /// It must wait for offloaded segments to leave. Other connections need not.
    Offload,
}

/// A segment whose text is still in the queue.
pub(super) struct Outgoing<'a> {
    pub header: Header,
    pub options: &'a [u8],
    pub offset: u32,
    pub text_len: u32,
    pub is_ecn_capable: bool,
}

impl<'a> Outgoing<'a> {
    /// With the first `text_len` bytes of the queue, and not ECN-capable.
    #[inline(always)]
    pub fn new(header: Header, options: &'a [u8], text_len: u32) -> Self {
        Self {
            header,
            options,
            offset: 0,
            text_len,
            is_ecn_capable: false,
        }
    }
}

impl Tcb {
    /// The segment for `range`, and the window that it offers.
    #[inline(always)]
    pub(super) fn data_segment<'a>(
        &mut self,
        range: SeqRange,
        options: &'a [u8],
        cx: &Context,
    ) -> (Outgoing<'a>, u32) {
        let end = self.sender.end;
        let text = SeqRange::new(range.start, range.end.min(end));
        let is_new = range.start == self.sender.nxt;
        // RFC 3168 §6.1.5: retransmissions are not ECN-capable.
        let is_ecn_capable = self.negotiated.ecn && is_new && !text.is_empty();
        let (mut header, window) = self.ack_header(range.start, cx);
        header.flags |=
            Flags::FIN.when(range.end > end) | Flags::PSH.when(text.end == end && !text.is_empty());
        if let Some(flight) = &mut self.sender.flight {
            header.flags |= Flags::CWR.when(is_ecn_capable && flight.recovery.owes_cwr());
            flight.urgent_end.take_if(|mark| *mark <= self.sender.una);
            if let Some(mark) = flight.urgent_end.filter(|mark| *mark > range.start) {
                header.flags |= Flags::URG;
                header.urgent = (mark - range.start).try_into().unwrap_or(u16::MAX);
            }
        }
        let outgoing = Outgoing {
            offset: self.sender.queued() - (end - text.start),
            is_ecn_capable,
            ..Outgoing::new(header, options, text.len())
        };
        (outgoing, window)
    }

    /// A header that acknowledges all that has arrived, and the window that it offers.
    #[inline(always)]
    pub(super) fn ack_header(&self, seq: Seq, cx: &Context) -> (Header, u32) {
        let window = self
            .receiver
            .offer(self.negotiated.receive_scale, self.sender.path.mss);
        let header = Header {
            seq,
            ack: self.receiver.nxt,
            flags: Flags::ACK | Flags::ECE.when(self.receiver.echo_congestion),
            window: window_field(window, self.negotiated.receive_scale),
            urgent: 0,
            timestamps: self.clock.stamp(&self.negotiated, cx),
        };
        (header, window)
    }

    #[inline(always)]
    pub(super) fn sack_option(&self) -> OptionList {
        match &self.receiver.queue {
            Some(queue) if self.negotiated.sack => {
                OptionList::for_sack(&queue.sack_blocks(self.negotiated.sack_blocks()))
            }
            _ => OptionList::default(),
        }
    }

    #[inline(always)]
    pub(super) fn envelope(&self, is_ecn_capable: bool, cx: &Context) -> Envelope<'_> {
        let ecn = if is_ecn_capable {
            Ecn::Capable0
        } else {
            Ecn::NotCapable
        };
        Envelope {
            source_mac: cx.link.mac,
            hop: self.hop,
            flow: &self.flow,
            traffic_class: self.options.dscp << 2 | ecn as u8,
            hop_limit: cx.link.hop_limit(self.options.hop_limit, &self.flow),
        }
    }

    /// Builds one frame, summing its text while that is copied from the queue.
    #[inline(always)]
    pub(super) fn emit(
        &self,
        outgoing: &Outgoing<'_>,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> Result<(), Blocked> {
        let Outgoing {
            ref header,
            options,
            offset,
            text_len,
            is_ecn_capable,
        } = *outgoing;
        let frame = egress
            .frame_for(MAX_HEADERS + text_len as usize)
            .ok_or(Blocked::RingFull)?;
        let envelope = self.envelope(is_ecn_capable, cx);
        let mut len = write_segment_with(
            frame,
            &envelope,
            header,
            options,
            text_len as usize,
            #[inline(always)]
            |room| {
                let queue = &self
                    .sender
                    .flight
                    .as_ref()
                    .expect("text comes from a flight's queue")
                    .queue;
                queue.copy_out(offset as usize, room)
            },
        );
        if self.negotiated.signed() {
            len = cx.config.md5_keys.sign(&self.flow, frame, len);
        }
        egress.commit(len);
        cx.counters.count(Counter::SegmentsOut);
        cx.counters.add(Counter::BytesOut, text_len);
        Ok(())
    }

    /// Builds the frames of a run, each with `mss` bytes, from one set of headers. Returns how many
    /// the TX ring had room for.
    #[inline(always)]
    pub(super) fn emit_run(
        &self,
        run: &Outgoing<'_>,
        mss: u32,
        cx: &mut Context,
        egress: &mut impl Egress,
    ) -> u32 {
        let Some(flight) = &self.sender.flight else {
            return 0;
        };
        let envelope = self.envelope(run.is_ecn_capable, cx);
        let template = SegmentTemplate::new(&envelope, &run.header, run.options, mss as usize);
        let needs_sum = !egress.offloads_checksums();
        let (mut frames, mut bytes, mut rest) = (0, 0, &[][..]);
        while bytes < run.text_len
            && let Some(frame) = egress.frame()
        {
            let offset = (run.offset + bytes) as usize;
            let len = template.write(
                frame,
                run.header.seq + bytes,
                #[inline(always)]
                |room| flight.queue.copy_next(offset, &mut rest, room, needs_sum),
            );
            egress.commit(len);
            (frames, bytes) = (frames + 1, bytes + mss);
        }
        cx.counters.add(Counter::SegmentsOut, frames);
        cx.counters.add(Counter::BytesOut, bytes);
        frames
    }
}
