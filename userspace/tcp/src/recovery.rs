//! What became of the data in flight, and what that means for the congestion window.

mod duplicate_acks;
mod rack;
mod scoreboard;
mod send_log;
mod tail_probe;
mod undo;

use shunt_wire::{Seq, SeqRange};

use self::duplicate_acks::DuplicateAcks;
use self::rack::Rack;
use self::scoreboard::Scoreboard;
use self::send_log::SendLog;
use self::tail_probe::TailProbe;
pub(crate) use self::tail_probe::probe_delay;
use self::undo::Undo;
use crate::congestion::{Controller, Delivery, MAX_RTO, Path, Prr};
use crate::context::Context;
use crate::time::Micros;
use crate::{Congestion, Counter, Instant, Phase};

/// What an acceptable ACK says.
pub(crate) struct Ack<'a> {
    /// Newly acknowledged; it ends at the new SND.UNA.
    pub acked: SeqRange,
    pub nxt: Seq,
    /// Checked to lie within what is outstanding. `None` if the peer has no SACK.
    pub sacks: Option<&'a [SeqRange]>,
    pub dsack: Option<SeqRange>,
    /// The echoed timestamp, on our own clock.
    pub echo: Option<u32>,
    /// It carries no data, and changes neither SND.UNA nor the window.
    pub is_duplicate: bool,
    pub congestion_echo: bool,
}

impl Ack<'_> {
    fn outstanding(&self) -> SeqRange {
        SeqRange::new(self.acked.end, self.nxt)
    }
}

/// The fields that every ACK touches come last, next to the rest of the flight's.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Recovery {
    /// Set when the window was reduced, until CWR is sent (RFC 3168 §6.1.2).
    pub owes_cwr: bool,
    phase: Phase,
    /// The phase ends when this is acknowledged.
    recover: Seq,
    /// When RACK wants to look again.
    reorder_at: Option<Instant>,
    board: Scoreboard,
    rack: Rack,
    duplicates: DuplicateAcks,
    probe: TailProbe,
    prr: Prr,
    undo: Undo,
    controller: Controller,
    log: SendLog,
    /// The most that was in flight during the last round trip, and when that round ends.
    peak_pipe: u32,
    peak_until: Seq,
    /// False while nothing is amiss, so that an ACK needs only the last four fields.
    troubled: bool,
}

impl Recovery {
    /// Where the fields that every ACK touches begin.
    pub const HOT_OFFSET: usize = std::mem::offset_of!(Self, log);

    pub fn choose(&mut self, congestion: Congestion) {
        self.controller = Controller::new(congestion);
    }

    #[inline]
    pub fn is_troubled(&self) -> bool {
        self.troubled
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn sacked_and_lost(&self) -> (u32, u32) {
        (
            self.board.sacked.bytes() + self.duplicates.bytes(),
            self.board.lost.bytes(),
        )
    }

    pub fn resent(&self) -> u32 {
        let missing = self
            .board
            .ever_resent
            .ranges()
            .iter()
            .flat_map(|range| self.board.sacked.gaps(*range));
        let in_flight = missing.flat_map(|range| self.board.lost.gaps(range));
        in_flight.map(|range| range.len()).sum()
    }

    /// When the SYN at `iss` was first sent.
    pub fn take_syn_time(&mut self, iss: Seq) -> Option<Instant> {
        self.log.acknowledge(iss + 1)
    }

    /// Outstanding bytes that have left the network: they arrived, or are lost.
    #[inline]
    pub fn departed(&self) -> u32 {
        if !self.troubled {
            return 0;
        }
        self.board.sacked.bytes() + self.board.lost.bytes() + self.duplicates.bytes()
    }

    /// RFC 6675's pipe. SACKs and duplicate ACKs shrink it, which gives limited transmit.
    #[inline]
    pub fn pipe(&self, outstanding: u32) -> u32 {
        outstanding.saturating_sub(self.departed())
    }

    #[inline]
    pub fn next_lost(&self) -> Option<SeqRange> {
        if self.troubled {
            self.board.next_lost()
        } else {
            None
        }
    }

    #[inline]
    pub fn reorder_deadline(&self) -> Instant {
        if self.troubled {
            self.reorder_at.unwrap_or(Instant::NEVER)
        } else {
            Instant::NEVER
        }
    }

    /// RFC 8985 §7.2.
    #[inline]
    pub fn probe_delay(&self, outstanding: u32, path: &Path) -> Option<Micros> {
        let repairing = || matches!(self.phase, Phase::FastRecovery | Phase::Resending);
        if self.troubled && (repairing() || !self.board.sacked.is_empty() || !self.probe.is_ready())
        {
            return None;
        }
        probe_delay(outstanding, path)
    }

    /// New data left. `outstanding` includes it.
    #[inline]
    pub fn on_sent(&mut self, len: u32, outstanding: SeqRange, now: Instant) {
        self.log.record(outstanding.end, now);
        let pipe = self.pipe(outstanding.len());
        if pipe >= self.peak_pipe || outstanding.start >= self.peak_until {
            (self.peak_pipe, self.peak_until) = (pipe, outstanding.end);
        }
        if self.troubled {
            self.prr.on_sent(len);
        }
    }

    /// [`Self::on_sent`] when nothing was in flight and nothing is amiss.
    #[inline(always)]
    pub fn on_first_sent(&mut self, range: SeqRange, now: Instant) {
        self.log.begin(range.end, now);
        (self.peak_pipe, self.peak_until) = (range.end - range.start, range.end);
    }

    pub fn on_resent(&mut self, range: SeqRange, outstanding: SeqRange, cx: &Context) {
        self.disturb(outstanding.start);
        self.board.on_resent(range, cx.now);
        self.prr.on_sent(range.len());
        self.peak_pipe = self.peak_pipe.max(self.pipe(outstanding.len()));
        if self.phase != Phase::Open {
            self.undo.on_resent(range, cx.now_millis);
        }
    }

    pub fn on_probe_sent(&mut self, outstanding: SeqRange, was_resent: bool) {
        self.disturb(outstanding.start);
        self.probe.on_sent(outstanding.end, was_resent);
    }

    /// A plain ACK while nothing is amiss.
    #[inline]
    pub fn on_calm_ack(
        &mut self,
        acked: u32,
        outstanding: SeqRange,
        path: &mut Path,
        now: Instant,
    ) {
        let sent_at = self.log.acknowledge(outstanding.start);
        self.on_delivered(acked, sent_at, outstanding, path, now);
    }

    /// The same for an ACK of all that was in flight.
    #[inline(always)]
    pub fn on_all_acked(&mut self, acked: SeqRange, path: &mut Path, now: Instant) {
        let sent_at = self.log.acknowledge_all();
        self.on_delivered(
            acked.end - acked.start,
            sent_at,
            SeqRange::new(acked.end, acked.end),
            path,
            now,
        );
    }

    #[inline(always)]
    fn on_delivered(
        &mut self,
        acked: u32,
        sent_at: Option<Instant>,
        outstanding: SeqRange,
        path: &mut Path,
        now: Instant,
    ) {
        let rtt = sent_at.map(|sent_at| now.since(sent_at));
        if let Some(rtt) = rtt {
            path.rtt.on_sample(rtt);
        }
        self.grow(
            path,
            Delivery {
                bytes: acked,
                rtt,
                outstanding,
                now,
            },
        );
    }

    /// Any other ACK. Returns whether it gave an RTT sample.
    pub fn on_ack(&mut self, ack: &Ack<'_>, path: &mut Path, cx: &mut Context) -> bool {
        self.disturb(ack.acked.start);
        let outstanding = ack.outstanding();
        let (mut delivered, mut rtt) = self.note_deliveries(ack, path, cx.now);
        self.duplicates.forget_timeout_before(outstanding.start);
        if ack.sacks.is_none() && self.phase != Phase::Resending {
            delivered = self
                .duplicates
                .on_ack(ack, self.phase == Phase::FastRecovery, path.mss);
        }
        // RFC 7323 §4.1: an echo times even an ACK that Karn's rule makes ambiguous.
        if let (None, Some(echo), false) = (rtt, ack.echo, ack.acked.is_empty()) {
            rtt = cx.age_of(echo, MAX_RTO);
        }
        if let Some(rtt) = rtt {
            path.rtt.on_sample(rtt);
        }

        self.rack.on_dsack(ack.dsack.is_some(), outstanding);
        if self.undo.is_spurious(ack) {
            self.take_back(outstanding.start, path, cx);
        }
        let was_open = matches!(self.phase, Phase::Open | Phase::Resending);
        let probe_hid_loss = self.probe.on_ack(ack, rtt.is_some());
        if ack.congestion_echo {
            self.undo.disarm();
        }
        // Before the phase ends, since the ACK that ends it still echoes the old mark.
        if self.phase == Phase::Open && (ack.congestion_echo || probe_hid_loss) {
            cx.counters
                .add(Counter::EcnReductions, ack.congestion_echo.into());
            self.undo.disarm();
            self.reduce(Phase::Reducing, outstanding, path);
        }
        if self.phase != Phase::Open && outstanding.start >= self.recover {
            self.end_phase(path);
        }

        if ack.sacks.is_some() {
            self.detect_losses(path, cx.now);
        } else if self
            .duplicates
            .is_head_lost(ack, self.phase == Phase::FastRecovery)
        {
            let head = SeqRange::new(outstanding.start, outstanding.start + path.mss);
            self.board.mark_lost(head.overlap(outstanding));
        }
        self.respond(delivered, !ack.acked.is_empty(), outstanding, path, cx);
        // RFC 5681 §3.2: a duplicate ACK releases a segment, but does not grow the window.
        if was_open && !ack.acked.is_empty() && matches!(self.phase, Phase::Open | Phase::Resending)
        {
            self.grow(
                path,
                Delivery {
                    bytes: delivered,
                    rtt,
                    outstanding,
                    now: cx.now,
                },
            );
        }
        self.troubled = self.phase != Phase::Open
            || !(self.board.is_clean() && self.duplicates.is_clean() && self.probe.is_ready());
        rtt.is_some()
    }

    pub fn on_reorder_timer(&mut self, outstanding: SeqRange, path: &mut Path, cx: &mut Context) {
        self.detect_losses(path, cx.now);
        self.respond(0, false, outstanding, path, cx);
    }

    /// RFC 5681 §3.1 and RFC 6298 §5.4.
    pub fn on_timeout(&mut self, outstanding: SeqRange, path: &mut Path) {
        if self.phase == Phase::Open {
            self.undo.arm(outstanding.start, path, self.controller);
            self.reduce(Phase::Resending, outstanding, path);
        }
        self.controller.algorithm().on_timeout();
        path.cwnd = path.mss;
        self.resend_all(outstanding);
    }

    /// Takes all that is not SACKed as lost, and leaves the window alone.
    pub fn resend_all(&mut self, outstanding: SeqRange) {
        self.disturb(outstanding.start);
        (self.phase, self.recover) = (Phase::Resending, outstanding.end);
        self.board.mark_all_lost(outstanding);
        self.rack.skip_to(outstanding.end);
        self.duplicates.on_timeout(outstanding.end);
        self.probe = TailProbe::default();
        self.reorder_at = None;
    }

    fn disturb(&mut self, una: Seq) {
        if !std::mem::replace(&mut self.troubled, true) {
            self.rack.restart(una);
            self.reorder_at = None;
        }
    }

    /// Updates the scoreboard. Returns the bytes newly delivered, and an RTT sample.
    fn note_deliveries(
        &mut self,
        ack: &Ack<'_>,
        path: &Path,
        now: Instant,
    ) -> (u32, Option<Micros>) {
        let mut news = self.rack.begin_ack(ack.echo, path.rtt.min(), now);
        news.note(ack.acked, &self.board, &self.log);
        // Beyond a gap the peer echoes an old timestamp, whichever copy came (RFC 7323 §4.3).
        news.echo = None;
        for &block in ack.sacks.unwrap_or_default() {
            if self.board.has_room_for(block) {
                news.note(block, &self.board, &self.log);
                self.board.on_sacked(block);
            }
        }
        let (delivered, rtt) = (news.bytes, news.unambiguous_rtt());
        self.log.acknowledge(ack.acked.end);
        self.board.on_acked(ack.acked.end);
        (delivered, rtt)
    }

    fn detect_losses(&mut self, path: &Path, now: Instant) {
        let repairing = matches!(self.phase, Phase::FastRecovery | Phase::Resending);
        self.reorder_at = self
            .rack
            .detect_losses(&mut self.board, &self.log, repairing, path, now);
    }

    /// Starts fast recovery if something is lost, and lets PRR set the window.
    fn respond(
        &mut self,
        delivered: u32,
        advanced: bool,
        outstanding: SeqRange,
        path: &mut Path,
        cx: &mut Context,
    ) {
        if !self.board.lost.is_empty() && matches!(self.phase, Phase::Open | Phase::Reducing) {
            cx.counters.count(Counter::FastRecoveries);
            if self.phase == Phase::Open {
                self.undo.arm(outstanding.start, path, self.controller);
                self.reduce(Phase::FastRecovery, outstanding, path);
            }
            (self.phase, self.recover) = (Phase::FastRecovery, outstanding.end);
            self.prr = Prr::new(outstanding.len());
            self.probe = TailProbe::default();
        }
        if matches!(self.phase, Phase::Reducing | Phase::FastRecovery) {
            self.prr
                .on_delivery(delivered, advanced, self.pipe(outstanding.len()), path);
        }
    }

    fn reduce(&mut self, phase: Phase, outstanding: SeqRange, path: &mut Path) {
        self.controller.reduce(path);
        self.prr = Prr::new(outstanding.len());
        self.owes_cwr = true;
        // The peer echoes a mark until it sees CWR, which is on data after SND.NXT.
        self.recover = outstanding.end + u32::from(phase == Phase::Reducing);
        self.phase = phase;
    }

    fn end_phase(&mut self, path: &mut Path) {
        if self.phase != Phase::Resending {
            path.cwnd = path.ssthresh;
        }
        self.phase = Phase::Open;
        self.rack.on_recovered();
        self.duplicates.clear();
    }

    /// The retransmissions were needless, so the reduction was too.
    fn take_back(&mut self, una: Seq, path: &mut Path, cx: &mut Context) {
        cx.counters.count(Counter::Undos);
        self.controller = self.undo.restore(path);
        if self.phase == Phase::FastRecovery {
            self.rack.on_reordering();
        }
        self.phase = Phase::Open;
        self.board.unmark_never_resent();
        self.rack.skip_to(una);
        self.duplicates.clear();
    }

    /// A window that is not in use says nothing about the path, and must not grow.
    #[inline(always)]
    fn grow(&mut self, path: &mut Path, delivery: Delivery) {
        let headroom = if path.in_slow_start() {
            self.peak_pipe
        } else {
            2 * path.mss
        };
        if self.peak_pipe + headroom > path.cwnd {
            self.controller.algorithm().on_delivery(path, &{ delivery });
        }
    }
}
