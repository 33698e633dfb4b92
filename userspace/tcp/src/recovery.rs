//! What became of the data in flight, and what that means for the congestion window.

mod ack;
mod cwr;
mod duplicate_acks;
mod episode;
mod rack;
mod scoreboard;
mod send_log;
mod tail_probe;
mod undo;

use shunt_wire::{Seq, SeqRange};

pub(crate) use self::ack::Ack;
use self::cwr::Cwr;
use self::duplicate_acks::DuplicateAcks;
use self::rack::{Rack, Reordering};
use self::scoreboard::Scoreboard;
use self::send_log::SendLog;
use self::tail_probe::TailProbe;
pub(crate) use self::tail_probe::probe_delay;
use self::undo::Undo;
use crate::congestion::{Controller, Feedback, Path, RetainedControl};
use crate::time::Micros;
use crate::{Congestion, Instant, Phase};

/// The part of [`Recovery`] that lives as long as the connection.
#[derive(Clone, Copy, Default)]
pub(crate) struct Retained {
    control: RetainedControl,
    reordering: Reordering,
    owes_cwr: bool,
    is_probe_outcome_pending: bool,
}

/// The fields that every ACK touches come last, next to the rest of the flight's.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Recovery {
    cwr: Cwr,
    phase: Phase,
    /// The phase ends when this is acknowledged.
    recover: Seq,
    /// When RACK wants to look again.
    reorder_at: Option<Instant>,
    board: Scoreboard,
    rack: Rack,
    duplicates: DuplicateAcks,
    probe: TailProbe,
    undo: Undo,
    pub controller: Controller,
    log: SendLog,
    /// The most that was in flight during the last round trip, and when that round ends.
    peak_pipe: u32,
    peak_until: Seq,
    /// Set during loss, reordering or ECN, and while the controller is sampling. Otherwise an ACK
    /// needs only the fields from `controller` on.
    needs_slow_path: bool,
    /// Until this is set, the fields before `controller` are as [`Self::resume`] left them.
    has_used_slow_path: bool,
}

impl Recovery {
    /// The memory that grows with the number of segments and SACK blocks.
    pub fn heap_bytes(&self) -> usize {
        self.board.heap_bytes() + self.log.heap_bytes() + self.controller.heap_bytes()
    }

    /// Where the fields that every ACK touches begin.
    pub const HOT_OFFSET: usize = std::mem::offset_of!(Self, log);

    /// Makes it fit for [`Self::resume`].
    #[inline]
    pub fn reset(&mut self) {
        if self.has_used_slow_path {
            *self = Self::default();
        } else {
            self.log.acknowledge_all();
            (self.peak_pipe, self.peak_until) = Default::default();
        }
    }

    /// Call on a value that is new or reset. All up to `una` has been acknowledged.
    #[inline]
    pub fn resume(&mut self, retained: Retained, congestion: Congestion, una: Seq) {
        let Retained {
            control,
            reordering,
            owes_cwr,
            is_probe_outcome_pending,
        } = retained;
        self.controller = Controller::resume(congestion, control);
        self.rack.reordering = reordering;
        self.cwr = if owes_cwr { Cwr::Owed } else { Cwr::Settled };
        if is_probe_outcome_pending {
            self.enter_slow_path(una);
            self.probe = TailProbe::outcome_pending(una);
        }
    }

    /// Call once all is acknowledged. Every field is named, so that a new one must be placed.
    pub fn retire(&self, path: &mut Path) -> Retained {
        let Self {
            cwr,
            rack,
            probe,
            controller,
            // These describe bytes in flight, or an episode, which ends with their ACK.
            phase: _,
            recover: _,
            reorder_at: _,
            board: _,
            duplicates: _,
            log: _,
            peak_pipe: _,
            peak_until: _,
            needs_slow_path: _,
            has_used_slow_path: _,
            // D-SACKs have had a whole timeout to come.
            undo: _,
        } = self;
        Retained {
            control: controller.retire(path),
            reordering: rack.reordering,
            owes_cwr: *cwr == Cwr::Owed,
            is_probe_outcome_pending: probe.is_outcome_pending(),
        }
    }

    /// Changes the algorithm in mid-flight.
    pub fn choose(&mut self, congestion: Congestion, outstanding: u32, path: &mut Path) {
        self.controller = Controller::resume(congestion, RetainedControl::Nothing);
        if self.phase != Phase::Open {
            // The new one carries on the episode, and BBR has set no threshold for it.
            path.ssthresh = path.ssthresh.min(path.cwnd.max(2 * path.mss));
            self.controller.algorithm().begin_reduction(outstanding);
        }
    }

    #[inline]
    pub fn owes_cwr(&self) -> bool {
        self.cwr == Cwr::Owed
    }

    pub fn on_cwr_sent(&mut self, seq: Seq, una: Seq) {
        self.enter_slow_path(una);
        self.cwr = Cwr::Sent(seq);
    }

    #[inline]
    pub fn needs_slow_path(&self) -> bool {
        self.needs_slow_path
    }

    #[inline]
    pub fn has_used_slow_path(&self) -> bool {
        self.has_used_slow_path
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

    /// Outstanding bytes that have left the network: they arrived, or are lost.
    #[inline]
    pub fn left_network(&self) -> u32 {
        if !self.needs_slow_path {
            return 0;
        }
        self.board.sacked.bytes() + self.board.lost.bytes() + self.duplicates.bytes()
    }

    /// RFC 6675's pipe. SACKs and duplicate ACKs shrink it, which gives limited transmit.
    #[inline]
    pub fn pipe(&self, outstanding: u32) -> u32 {
        outstanding.saturating_sub(self.left_network())
    }

    #[inline]
    pub fn next_lost(&self) -> Option<SeqRange> {
        if self.needs_slow_path {
            self.board.next_lost()
        } else {
            None
        }
    }

    #[inline]
    pub fn reorder_deadline(&self) -> Instant {
        if self.needs_slow_path {
            self.reorder_at.unwrap_or(Instant::NEVER)
        } else {
            Instant::NEVER
        }
    }

    /// RFC 8985 §7.2.
    #[inline]
    pub fn probe_delay(&self, outstanding: u32, path: &Path) -> Option<Micros> {
        let repairing = || matches!(self.phase, Phase::FastRecovery | Phase::Resending);
        if self.needs_slow_path
            && (repairing() || !self.board.sacked.is_empty() || !self.probe.is_ready())
        {
            return None;
        }
        Some(probe_delay(outstanding, path))
    }

    /// New data left. `outstanding` includes it.
    #[inline]
    pub fn on_sent(&mut self, len: u32, outstanding: SeqRange, path: &mut Path, now: Instant) {
        self.log.record(outstanding.end, now);
        let pipe = self.pipe(outstanding.len());
        if pipe >= self.peak_pipe || outstanding.start >= self.peak_until {
            (self.peak_pipe, self.peak_until) = (pipe, outstanding.end);
        }
        if self.needs_slow_path || self.controller.is_sampling(pipe, path) {
            self.enter_slow_path(outstanding.start);
            self.controller.algorithm().on_sent(len, pipe, path, now);
        }
    }

    /// The application has nothing more to send.
    #[inline]
    pub fn on_drained(&mut self, outstanding: u32, path: &Path) {
        if self.needs_slow_path && self.board.lost.is_empty() {
            let pipe = self.pipe(outstanding);
            self.controller.algorithm().on_drained(pipe, path);
        }
    }

    /// [`Self::on_sent`] when nothing was in flight, outside the slow path.
    #[inline(always)]
    pub fn on_first_sent(&mut self, range: SeqRange, now: Instant) {
        self.log.begin(range.end, now);
        (self.peak_pipe, self.peak_until) = (range.end - range.start, range.end);
    }

    pub fn on_resent(
        &mut self,
        range: SeqRange,
        outstanding: SeqRange,
        path: &mut Path,
        now: Instant,
    ) {
        self.enter_slow_path(outstanding.start);
        self.board.on_resent(range, now);
        let pipe = self.pipe(outstanding.len());
        self.controller
            .algorithm()
            .on_sent(range.len(), pipe, path, now);
        self.peak_pipe = self.peak_pipe.max(pipe);
        if self.phase != Phase::Open {
            self.undo.on_resent(range, now.millis());
        }
    }

    pub fn on_probe_sent(&mut self, outstanding: SeqRange, was_resent: bool) {
        self.enter_slow_path(outstanding.start);
        self.probe.on_sent(outstanding.end, was_resent);
    }

    /// An ACK without SACK blocks or ECE, outside the slow path.
    #[inline]
    pub fn on_fast_path_ack(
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
        if !Controller::ignores_ack(self.peak_pipe, path) {
            self.report_fast_path_ack(acked, rtt, outstanding, path, now);
        }
    }

    #[inline(never)]
    fn report_fast_path_ack(
        &mut self,
        delivered: u32,
        rtt: Option<Micros>,
        outstanding: SeqRange,
        path: &mut Path,
        now: Instant,
    ) {
        let feedback = Feedback {
            delivered,
            advanced: true,
            rtt,
            ..self.feedback(outstanding, now)
        };
        self.controller.algorithm().on_feedback(&feedback, path);
    }

    /// The state of the flight, with nothing newly delivered.
    #[inline]
    fn feedback(&self, outstanding: SeqRange, now: Instant) -> Feedback {
        Feedback {
            delivered: 0,
            advanced: false,
            rtt: None,
            newest_sent_at: None,
            oldest_sent_at: self.log.oldest_sent_at(),
            outstanding,
            pipe: self.pipe(outstanding.len()),
            peak_pipe: self.peak_pipe,
            prior_phase: self.phase,
            phase: self.phase,
            has_sack: true,
            path_reorders: self.rack.reordering.is_seen,
            now,
        }
    }

    fn enter_slow_path(&mut self, una: Seq) {
        if !std::mem::replace(&mut self.needs_slow_path, true) {
            self.has_used_slow_path = true;
            self.rack.restart(una);
            self.reorder_at = None;
        }
    }
}
