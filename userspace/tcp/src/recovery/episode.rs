//! An episode of congestion: the ACK or the timer that begins it, and how it ends or is taken back.

use shunt_wire::{Seq, SeqRange};

use super::Recovery;
use super::ack::Ack;
use super::cwr::Cwr;
use super::tail_probe::TailProbe;
use crate::congestion::{Feedback, Loss, MAX_RTO, Path, Signal};
use crate::time::Micros;
use crate::{Counter, Counters, Instant, Phase};

/// What an ACK newly shows to have arrived.
struct Deliveries {
    bytes: u32,
    rtt: Option<Micros>,
    newest_sent_at: Option<Instant>,
}

impl Recovery {
    /// Any ACK that the fast path does not take. Returns whether it gave an RTT sample.
    pub fn on_ack(
        &mut self,
        ack: &Ack<'_>,
        path: &mut Path,
        now: Instant,
        counters: &mut Counters,
    ) -> bool {
        self.enter_slow_path(ack.acked.start);
        let outstanding = ack.outstanding();
        let delivered = self.note_deliveries(ack, path, now);
        if let Some(rtt) = delivered.rtt {
            path.rtt.on_sample(rtt);
        }

        self.rack.on_dsack(ack.dsack.is_some(), outstanding);
        if self.undo.is_spurious(ack) {
            counters.count(Counter::Undos);
            self.undo_reduction(outstanding.start, path, now);
        }
        // RFC 3168 §6.1.2: the window does not grow while the peer may be echoing a mark.
        let is_echoing = self.phase == Phase::Open && self.cwr.is_in_flight();
        let mut prior_phase = if is_echoing {
            Phase::Reducing
        } else {
            self.phase
        };
        let probe_hid_loss = self.probe.on_ack(ack, delivered.rtt.is_some());
        self.cwr.on_ack(outstanding.start);
        if ack.congestion_echo {
            self.undo.disarm();
        }
        if self.phase != Phase::Open && outstanding.start >= self.recover {
            self.end_phase(path);
        }
        let is_marked = ack.congestion_echo && self.cwr == Cwr::Settled;
        if self.phase == Phase::Open && (is_marked || probe_hid_loss) {
            counters.add(Counter::EcnReductions, is_marked.into());
            self.reduce_without_recovery(is_marked, outstanding, path, now);
            prior_phase = Phase::Reducing;
        }

        if ack.sacks.is_some() {
            self.detect_losses(path, now);
        } else if self
            .duplicates
            .is_head_lost(ack, self.phase == Phase::FastRecovery)
        {
            let head =
                SeqRange::new(outstanding.start, outstanding.start + path.mss).overlap(outstanding);
            let bytes = self.board.mark_lost(head);
            self.report_lost(head, bytes, path, now);
        }
        self.enter_recovery_if_needed(outstanding, path, now, counters);
        let feedback = Feedback {
            delivered: delivered.bytes,
            advanced: !ack.acked.is_empty(),
            rtt: delivered.rtt,
            newest_sent_at: delivered.newest_sent_at,
            prior_phase,
            has_sack: ack.sacks.is_some(),
            ..self.feedback(outstanding, now)
        };
        self.controller.algorithm().on_feedback(&feedback, path);
        self.needs_slow_path = self.phase != Phase::Open
            || !(self.board.is_clean() && self.duplicates.is_clean() && self.probe.is_ready())
            || self.cwr.is_in_flight()
            || self.controller.is_sampling(feedback.pipe, path);
        delivered.rtt.is_some()
    }

    pub fn on_reorder_timer(
        &mut self,
        outstanding: SeqRange,
        path: &mut Path,
        now: Instant,
        counters: &mut Counters,
    ) {
        self.detect_losses(path, now);
        self.enter_recovery_if_needed(outstanding, path, now, counters);
        let feedback = self.feedback(outstanding, now);
        self.controller.algorithm().on_feedback(&feedback, path);
    }

    /// RFC 5681 §3.1 and RFC 6298 §5.4. Resending that has made progress since the last timeout
    /// has met new congestion.
    pub fn on_timeout(
        &mut self,
        outstanding: SeqRange,
        follows_progress: bool,
        path: &mut Path,
        now: Instant,
    ) {
        if self.phase == Phase::Open || self.phase == Phase::Resending && follows_progress {
            self.undo.arm(outstanding.start);
            self.begin_episode(Signal::Loss, path, now);
        }
        let bytes = self.resend_all(outstanding);
        self.report_lost(outstanding, bytes, path, now);
        self.controller.algorithm().on_timeout(path, now);
    }

    /// Takes all that is not SACKed as lost, and leaves the window alone. Returns how much that is.
    pub fn resend_all(&mut self, outstanding: SeqRange) -> u32 {
        self.enter_slow_path(outstanding.start);
        (self.phase, self.recover) = (Phase::Resending, outstanding.end);
        self.rack.skip_to(outstanding.end);
        self.duplicates.on_timeout(outstanding.end);
        self.probe = TailProbe::default();
        self.reorder_at = None;
        self.board.mark_all_lost(outstanding)
    }

    /// Updates the scoreboard, or without SACK the count of duplicates.
    fn note_deliveries(&mut self, ack: &Ack<'_>, path: &Path, now: Instant) -> Deliveries {
        let mut delivered = self.rack.begin_ack(ack.echo, path.rtt.min(), now);
        delivered.note(ack.acked, &self.board, &self.log);
        // Beyond a gap the peer echoes an old timestamp, whichever copy came (RFC 7323 §4.3).
        delivered.echo = None;
        for &block in ack.sacks.unwrap_or_default() {
            if self.board.has_room_for(block) {
                delivered.note(block, &self.board, &self.log);
                self.board.on_sacked(block);
            }
        }
        // RFC 7323 §4.1: an echo times even an ACK that Karn's rule makes ambiguous.
        let echo = ack.echo.filter(|_| !ack.acked.is_empty());
        let mut deliveries = Deliveries {
            bytes: delivered.bytes,
            rtt: delivered
                .unambiguous_rtt()
                .or_else(|| now.age_of(echo?, MAX_RTO)),
            newest_sent_at: delivered.newest_sent_at(),
        };
        self.log.acknowledge(ack.acked.end);
        self.board.on_acked(ack.acked.end);
        self.duplicates.forget_timeout_before(ack.acked.end);
        if ack.sacks.is_none() && self.phase != Phase::Resending {
            deliveries.bytes =
                self.duplicates
                    .on_ack(ack, self.phase == Phase::FastRecovery, path.mss);
        }
        deliveries
    }

    fn detect_losses(&mut self, path: &mut Path, now: Instant) {
        let repairing = matches!(self.phase, Phase::FastRecovery | Phase::Resending);
        let on_lost = |loss: Loss, path: &mut Path| {
            if loss.bytes > 0 {
                self.controller.algorithm().on_lost(&loss, path, now);
            }
        };
        self.reorder_at =
            self.rack
                .detect_losses(&mut self.board, &self.log, repairing, path, now, on_lost);
    }

    /// For a loss that starts at SND.UNA.
    fn report_lost(&mut self, span: SeqRange, bytes: u32, path: &mut Path, now: Instant) {
        if let Some(sent_at) = self.log.oldest_sent_at().filter(|_| bytes > 0) {
            self.controller.algorithm().on_lost(
                &Loss {
                    span,
                    bytes,
                    sent_at,
                },
                path,
                now,
            );
        }
    }

    /// Starts fast recovery if something is lost.
    fn enter_recovery_if_needed(
        &mut self,
        outstanding: SeqRange,
        path: &mut Path,
        now: Instant,
        counters: &mut Counters,
    ) {
        if self.board.lost.is_empty() || !matches!(self.phase, Phase::Open | Phase::Reducing) {
            return;
        }
        counters.count(Counter::FastRecoveries);
        if self.phase == Phase::Open {
            self.undo.arm(outstanding.start);
            self.begin_episode(Signal::Loss, path, now);
        }
        (self.phase, self.recover) = (Phase::FastRecovery, outstanding.end);
        self.controller
            .algorithm()
            .begin_reduction(outstanding.len());
        self.probe = TailProbe::default();
    }

    /// Congestion that leaves nothing to repair. After a mark, ACKs bring the window down, if any
    /// are to come. A probe's repair counts as a recovery that has ended (RFC 8985 §7.4.2).
    fn reduce_without_recovery(
        &mut self,
        is_marked: bool,
        outstanding: SeqRange,
        path: &mut Path,
        now: Instant,
    ) {
        self.undo.disarm();
        self.begin_episode(
            if is_marked {
                Signal::Mark
            } else {
                Signal::Loss
            },
            path,
            now,
        );
        if is_marked && !outstanding.is_empty() {
            (self.phase, self.recover) = (Phase::Reducing, outstanding.end);
            self.controller
                .algorithm()
                .begin_reduction(outstanding.len());
        } else {
            self.controller
                .algorithm()
                .on_recovered(Phase::Reducing, path);
        }
    }

    fn begin_episode(&mut self, signal: Signal, path: &mut Path, now: Instant) {
        self.controller.algorithm().on_congestion(signal, path, now);
        self.cwr = Cwr::Owed;
    }

    fn end_phase(&mut self, path: &mut Path) {
        self.controller.algorithm().on_recovered(self.phase, path);
        self.phase = Phase::Open;
        self.rack.on_recovered();
        self.duplicates.clear();
    }

    /// The retransmissions were needless, so the reduction was too.
    fn undo_reduction(&mut self, una: Seq, path: &mut Path, now: Instant) {
        self.undo.disarm();
        self.controller.algorithm().on_undo(path, now);
        if self.phase == Phase::FastRecovery {
            self.rack.on_reordering();
        }
        self.phase = Phase::Open;
        self.board.unmark_never_resent();
        self.rack.skip_to(una);
        self.duplicates.clear();
    }
}
