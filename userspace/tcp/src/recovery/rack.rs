//! RACK (RFC 8985 §6): data is lost once data sent well after it has arrived.

use shunt_wire::{Seq, SeqRange};

use super::duplicate_acks::THRESHOLD;
use super::scoreboard::Scoreboard;
use super::send_log::SendLog;
use crate::Instant;
use crate::congestion::{Loss, Path};
use crate::time::{Micros, is_before};

/// Recoveries without a D-SACK after which the reordering window shrinks again.
const WINDOW_PERSISTENCE: u8 = 16;

/// A place in the order of sending.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Transmission {
    at: Instant,
    end: Seq,
}

/// What RACK has learnt about the path.
#[derive(Clone, Copy, Default)]
pub(super) struct Reordering {
    pub is_seen: bool,
    /// RACK.reo_wnd_mult, less one.
    window_steps: u8,
    window_persistence: u8,
}

#[derive(Default)]
pub(super) struct Rack {
    /// RACK.segment: the most recently sent data that has arrived.
    newest: Option<Transmission>,
    rtt: Micros,
    /// RACK.fack.
    highest_delivered: Seq,
    /// First transmissions before this have been checked for loss.
    checked_until: Seq,
    pub reordering: Reordering,
    dsack_round: Option<Seq>,
}

/// Gathers what one ACK newly delivers (steps 2 and 3).
pub(super) struct AckTracker<'a> {
    rack: &'a mut Rack,
    pub echo: Option<u32>,
    min_rtt: Micros,
    now: Instant,
    previously_highest: Seq,
    newest: Option<Transmission>,
    newest_original: Option<Instant>,
    any_resent: bool,
    pub bytes: u32,
}

impl AckTracker<'_> {
    /// Call before `range` enters the scoreboard.
    pub fn note(&mut self, range: SeqRange, board: &Scoreboard, log: &SendLog) {
        for fresh in board.sacked.gaps(range) {
            self.bytes += fresh.len();
            self.rack.highest_delivered = self.rack.highest_delivered.max(fresh.end);
            if let Some(original) = board.ever_resent.gaps(fresh).last()
                && let Some(burst) = log.burst_of(original.end - 1)
            {
                self.rack.reordering.is_seen |= original.end < self.previously_highest;
                self.newest_original = self.newest_original.max(Some(burst.at));
                self.advance(Transmission {
                    at: burst.at,
                    end: original.end,
                });
            }
            if !board.ever_resent.overlapping(fresh).is_empty() {
                self.any_resent = true;
                self.note_retransmissions(fresh, board);
            }
        }
    }

    /// Karn's rule (RFC 6298 §3).
    pub fn unambiguous_rtt(&self) -> Option<Micros> {
        self.newest_original
            .filter(|_| !self.any_resent)
            .map(|at| self.now.since(at))
    }

    pub fn newest_sent_at(&self) -> Option<Instant> {
        self.newest.map(|newest| newest.at)
    }

    fn note_retransmissions(&mut self, fresh: SeqRange, board: &Scoreboard) {
        let mut newest_first = board.retransmissions.iter().rev();
        let Some(retransmission) =
            newest_first.find(|retransmission| !retransmission.range.overlap(fresh).is_empty())
        else {
            return;
        };
        let echoes_original = self
            .echo
            .is_some_and(|echo| is_before(echo, retransmission.at.millis()));
        if !echoes_original && self.now.since(retransmission.at) >= self.min_rtt {
            self.advance(Transmission {
                at: retransmission.at,
                end: retransmission.range.end.min(fresh.end),
            });
        }
    }

    fn advance(&mut self, delivered: Transmission) {
        if self.newest < Some(delivered) {
            self.newest = Some(delivered);
            self.rack.rtt = self.now.since(delivered.at);
        }
        if self.rack.newest < Some(delivered) {
            self.rack.newest = Some(delivered);
        }
    }
}

impl Rack {
    /// The fast path bypasses RACK, so RACK catches up when the slow path begins.
    pub fn restart(&mut self, una: Seq) {
        (self.highest_delivered, self.checked_until) = (una, una);
        self.newest = None;
        self.dsack_round = self.dsack_round.filter(|end| *end > una);
    }

    pub fn skip_to(&mut self, seq: Seq) {
        self.checked_until = seq;
    }

    pub fn begin_ack(
        &mut self,
        echo: Option<u32>,
        min_rtt: Micros,
        now: Instant,
    ) -> AckTracker<'_> {
        AckTracker {
            previously_highest: self.highest_delivered,
            rack: self,
            echo,
            min_rtt,
            now,
            newest: None,
            newest_original: None,
            any_resent: false,
            bytes: 0,
        }
    }

    pub fn on_reordering(&mut self) {
        self.reordering.is_seen = true;
    }

    /// Step 4: each round trip with a D-SACK widens the reordering window.
    pub fn on_dsack(&mut self, has_dsack: bool, outstanding: SeqRange) {
        self.checked_until = self.checked_until.max(outstanding.start);
        self.dsack_round = self.dsack_round.filter(|end| *end > outstanding.start);
        if has_dsack && self.dsack_round.is_none() {
            self.dsack_round = Some(outstanding.end);
            self.reordering.window_steps = self.reordering.window_steps.saturating_add(1);
            self.reordering.window_persistence = WINDOW_PERSISTENCE;
        }
    }

    pub fn on_recovered(&mut self) {
        self.reordering.window_persistence = self.reordering.window_persistence.saturating_sub(1);
        if self.reordering.window_persistence == 0 {
            self.reordering.window_steps = 0;
        }
    }

    /// Step 5. Returns when to look again. Both lists are in order of time, so each walk stops
    /// at the first transmission that is not yet overdue.
    pub fn detect_losses(
        &mut self,
        board: &mut Scoreboard,
        log: &SendLog,
        repairing: bool,
        path: &mut Path,
        now: Instant,
        mut on_lost: impl FnMut(Loss, &mut Path),
    ) -> Option<Instant> {
        let newest = self.newest?;
        let loss_delay = self.rtt + self.reordering_window(board, repairing, path);
        let mut look_again = None;
        // How much of `range`, sent at `at`, is overdue.
        let mut overdue = |range: SeqRange, at: Instant| {
            let end = if at == newest.at {
                range.end.min(newest.end)
            } else {
                range.end
            };
            let earlier = Some(SeqRange::new(range.start, end))
                .filter(|part| at <= newest.at && !part.is_empty())?;
            let deadline = at.after(loss_delay);
            if deadline > now {
                look_again =
                    Some(look_again.map_or(deadline, |other: Instant| other.min(deadline)));
            }
            (deadline <= now).then_some(earlier)
        };

        while let Some(burst) = log.burst_of(self.checked_until)
            && let Some(range) = overdue(SeqRange::new(self.checked_until, burst.end), burst.at)
        {
            let bytes = board.mark_first_transmission_lost(range);
            on_lost(
                Loss {
                    span: range,
                    bytes,
                    sent_at: burst.at,
                },
                path,
            );
            self.checked_until = range.end;
        }
        while let Some(retransmission) = board.retransmissions.front_mut()
            && let Some(range) = overdue(retransmission.range, retransmission.at)
        {
            let sent_at = retransmission.at;
            retransmission.range.start = range.end;
            if retransmission.range.is_empty() {
                board.retransmissions.pop_front();
            }
            let bytes = board.mark_lost(range);
            on_lost(
                Loss {
                    span: range,
                    bytes,
                    sent_at,
                },
                path,
            );
        }
        look_again
    }

    fn reordering_window(&self, board: &Scoreboard, repairing: bool, path: &Path) -> Micros {
        let enough_sacked = board.sacked.bytes() > (THRESHOLD - 1) * path.mss;
        if !self.reordering.is_seen && (repairing || enough_sacked) {
            return 0;
        }
        let window = (Micros::from(self.reordering.window_steps) + 1) * path.rtt.min() / 4;
        window.min(path.rtt.smoothed_or_guess())
    }
}
