//! A segment arrives on a connection (RFC 9293 §3.10.7.4).

use shunt_wire::{Ecn, Flags, Segment, Seq, SeqRange};

use super::application::Application;
use super::receiver::AckOwed;
use super::{Tcb, UserState};
use crate::context::Context;
use crate::time::{MILLISECOND, Micros, SECOND, is_before};
use crate::{CloseReason, Counter, Discard, State};

/// RFC 7323 §5.5: after this long, the peer's clock may have wrapped.
const TIMESTAMP_LIFETIME: Micros = 24 * 24 * 3600 * SECOND;

/// The part of a segment that lies in the window.
pub(super) struct Text<'a> {
    pub seq: Seq,
    pub bytes: &'a [u8],
    pub fin: bool,
}

impl Tcb {
    pub fn on_segment(
        &mut self,
        segment: &Segment<'_>,
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        if !self.state.is_opening() {
            return self.on_synchronized_segment(segment, cx, app);
        }
        match &self.on_opening_segment(segment, cx)? {
            Some(rest) => self.on_synchronized_segment(rest, cx, app),
            None => Ok(()),
        }
    }

    fn on_synchronized_segment(
        &mut self,
        segment: &Segment<'_>,
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        self.check_timestamp(segment, cx)?;
        self.check_sequence(segment, cx)?;
        if segment.has(Flags::RST) {
            return self.on_reset(segment, cx);
        }
        self.check_syn(segment, cx)?;
        self.check_ack(segment, cx)?;
        self.note_segment(segment, cx);
        self.note_congestion(segment);
        if segment.header.ack >= self.sender.una {
            self.on_ack(segment, cx);
            self.advance_if_fin_acked();
        } else if segment.sack_blocks().next().is_some() {
            // An ACK that was overtaken may still report what no other has.
            let nothing = SeqRange::new(self.sender.una, self.sender.una);
            self.on_slow_path_ack(segment, nothing, false, cx);
        }
        let text = self.trim_to_window(segment, cx);
        if self.receiver.fin_received {
            return if text.bytes.is_empty() {
                Ok(())
            } else {
                Err(Discard::AfterClose)
            };
        }
        if segment.has(Flags::URG) {
            self.note_urgent(segment, cx);
        }
        self.on_text_and_fin(&text, cx, app)
    }

    #[inline]
    fn has_old_timestamp(&self, segment: &Segment<'_>) -> bool {
        self.negotiated.timestamps
            && segment
                .header
                .timestamps
                .is_some_and(|stamps| is_before(stamps.value, self.clock.recent))
    }

    /// PAWS (RFC 7323 §5.3). Like Linux, and against §3.2, a segment without timestamps is
    /// taken: some middleboxes strip them in mid-connection.
    fn check_timestamp(&mut self, segment: &Segment<'_>, cx: &mut Context) -> Result<(), Discard> {
        self.age_timestamp(cx);
        if segment.has(Flags::RST)
            || !self.has_old_timestamp(segment)
            || self.receiver.is_timestamp_expired
        {
            return Ok(());
        }
        self.answer_unacceptable(segment, cx);
        Err(Discard::OldTimestamp)
    }

    /// Call before `last_heard` moves.
    #[inline]
    pub(super) fn age_timestamp(&mut self, cx: &Context) {
        if cx.now.since(self.last_heard) > TIMESTAMP_LIFETIME {
            self.receiver.is_timestamp_expired = true;
        }
    }

    /// First step: the four cases of table 6. An empty segment may also sit on the right edge,
    /// where a peer that has filled the window sends its ACKs, and any segment at RCV.NXT has
    /// its control bits read even when the window is closed (MUST-66).
    fn check_sequence(&mut self, segment: &Segment<'_>, cx: &mut Context) -> Result<(), Discard> {
        let (nxt, window) = (self.receiver.nxt, self.receiver.window());
        let (seq, len) = (segment.header.seq, segment.sequence_len());
        let acceptable = match len {
            // RFC 5961 §3.2: a reset is judged by its own number, and the edge is outside.
            _ if segment.has(Flags::RST) => seq - nxt < window || self.is_exact_reset(seq),
            0 => seq - nxt <= window,
            _ => seq == nxt || seq - nxt < window || (1..len).contains(&(nxt - seq)),
        };
        if acceptable {
            return Ok(());
        }
        if !segment.has(Flags::RST) {
            self.answer_unacceptable(segment, cx);
        }
        Err(if len > 0 && seq < nxt {
            Discard::Duplicate
        } else {
            Discard::OutOfWindow
        })
    }

    /// Data is always answered, since its sender waits for that. The rest is limited, which
    /// also ends any exchange of unacceptable ACKs.
    fn answer_unacceptable(&mut self, segment: &Segment<'_>, cx: &mut Context) {
        if segment.sequence_len() == 0 || segment.has(Flags::SYN) {
            return self.challenge(cx);
        }
        self.receiver.owe_ack(AckOwed::Now);
        let range = SeqRange::new(
            segment.header.seq,
            segment.header.seq + segment.sequence_len(),
        );
        if range.start < self.receiver.nxt && range.end <= self.receiver.nxt {
            self.receiver.on_duplicate(range, self.negotiated.sack, cx);
        }
    }

    fn challenge(&mut self, cx: &mut Context) {
        // Longer than a round trip, so that two ends that disagree do not answer each other for ever.
        let round_trips = self.sender.path.rtt.smoothed().unwrap_or(0) * 2 / MILLISECOND;
        if cx.may_challenge(&mut self.next_challenge, round_trips as u32) {
            self.receiver.owe_ack(AckOwed::Now);
        }
    }

    /// Some stacks follow their FIN with a RST that has the FIN's own number.
    fn is_exact_reset(&self, seq: Seq) -> bool {
        seq == self.receiver.nxt || self.receiver.fin_received && seq + 1 == self.receiver.nxt
    }

    /// Second step, with RFC 5961 §3.2.
    fn on_reset(&mut self, segment: &Segment<'_>, cx: &mut Context) -> Result<(), Discard> {
        if !self.is_exact_reset(segment.header.seq) {
            self.challenge(cx);
            return Err(Discard::InexactReset);
        }
        cx.counters.count(Counter::ResetsIn);
        let refused = self.state == State::SynReceived && self.listener.is_none();
        self.end(if refused {
            CloseReason::Refused
        } else {
            CloseReason::Reset
        });
        Ok(())
    }

    /// Fourth step, with RFC 5961 §4.2. There is no third: see RFC 9293 appendix A.1.
    fn check_syn(&mut self, segment: &Segment<'_>, cx: &mut Context) -> Result<(), Discard> {
        if !segment.has(Flags::SYN) {
            return Ok(());
        }
        self.challenge(cx);
        Err(Discard::UnexpectedSyn)
    }

    /// Fifth step, with RFC 5961 §5.2.
    fn check_ack(&mut self, segment: &Segment<'_>, cx: &mut Context) -> Result<(), Discard> {
        if !segment.has(Flags::ACK) {
            return Err(Discard::BadFlags);
        }
        if self.state == State::SynReceived {
            return self.on_ack_of_syn(segment, cx);
        }
        if segment
            .header
            .ack
            .within(self.sender.una - self.sender.max_window, self.sender.nxt)
        {
            return Ok(());
        }
        self.challenge(cx);
        Err(Discard::BadAck)
    }

    pub(super) fn note_segment(&mut self, segment: &Segment<'_>, cx: &Context) {
        let seq = segment.header.seq;
        let timestamp = segment.header.timestamps.map(|stamps| stamps.value);
        self.note_arrival(seq, timestamp, cx);
        self.receiver.is_timestamp_expired &= timestamp != Some(self.clock.recent);
    }

    /// Only for a segment that passed every check, so that a blind one cannot poison PAWS.
    #[inline(always)]
    pub(super) fn note_arrival(&mut self, seq: Seq, timestamp: Option<u32>, cx: &Context) {
        self.last_heard = cx.now;
        self.keepalive_probes = 0;
        // RFC 7323 §4.3.
        if let Some(timestamp) = timestamp.filter(|_| seq <= self.receiver.acked) {
            self.clock.recent = timestamp;
        }
    }

    /// RFC 3168 §6.1.3.
    fn note_congestion(&mut self, segment: &Segment<'_>) {
        let marked = segment.ecn() == Ecn::CongestionExperienced;
        if self.negotiated.ecn && (marked || segment.has(Flags::CWR)) {
            self.receiver.echo_congestion = marked;
            if !segment.payload.is_empty() {
                self.receiver.owe_ack(AckOwed::Now);
            }
        }
    }

    #[inline]
    fn advance_if_fin_acked(&mut self) {
        match self.state {
            _ if !self.sender.is_fin_acked() => {}
            State::FinWait1 => self.state = State::FinWait2,
            State::Closing => self.enter_time_wait(),
            State::LastAck => self.end(CloseReason::Finished),
            _ => {}
        }
    }

    #[inline(always)]
    fn trim_to_window<'a>(&mut self, segment: &Segment<'a>, cx: &mut Context) -> Text<'a> {
        let (first, nxt) = (segment.header.seq, self.receiver.nxt);
        let seq = first.max(nxt);
        if seq != first {
            self.receiver
                .on_duplicate(SeqRange::new(first, nxt), self.negotiated.sack, cx);
        }
        let new = segment
            .payload
            .get((seq - first) as usize..)
            .unwrap_or_default();
        let bytes = &new[..new.len().min(self.receiver.edge.past(seq) as usize)];
        if bytes.len() < new.len() {
            self.receiver.owe_ack(AckOwed::Now);
        }
        // A FIN takes no room, so it may lie just past the edge.
        Text {
            seq,
            bytes,
            fin: segment.has(Flags::FIN) && bytes.len() == new.len(),
        }
    }

    /// Sixth step. The pointer names the byte after the urgent data (MUST-62).
    #[cold]
    fn note_urgent(&mut self, segment: &Segment<'_>, cx: &mut Context) {
        let mark = segment.header.seq + u32::from(segment.header.urgent);
        let remaining = mark.past(self.receiver.nxt - self.receiver.unread());
        let queue = self.receiver.queue(cx);
        if remaining > queue.urgent {
            queue.urgent = remaining;
            self.user.due |= UserState::URGENT;
        }
    }

    /// Seventh and eighth steps.
    #[inline(always)]
    pub(super) fn on_text_and_fin(
        &mut self,
        text: &Text<'_>,
        cx: &mut Context,
        app: &mut impl Application,
    ) -> Result<(), Discard> {
        if !text.bytes.is_empty() {
            self.on_text(text.seq, text.bytes, cx, app)?;
        }
        let fin = text.fin.then_some(text.seq + text.bytes.len() as u32);
        if self.state.is_over() || !self.receiver.reach_fin(fin, self.negotiated.sack, cx) {
            return Ok(());
        }
        self.receiver.nxt += 1;
        self.receiver.fin_received = true;
        self.receiver.owe_ack(AckOwed::Now);
        self.user.due |= UserState::END_OF_STREAM;
        match self.state {
            State::Established => self.state = State::CloseWait,
            State::FinWait1 => self.state = State::Closing,
            State::FinWait2 => self.enter_time_wait(),
            _ => {}
        }
        Ok(())
    }
}
