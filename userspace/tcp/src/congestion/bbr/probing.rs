//! How BBR moves between its states: Startup and Drain, the cycle of ProbeBW, and ProbeRTT.

use super::machine::{AckSample, LossRound, Machine, Mode};
use super::model::{Bounds, Plateau};
use crate::Instant;
use crate::congestion::path::{MAX_WINDOW, Path};
use crate::time::{MILLISECOND, Micros, SECOND};

const MAX_DRAIN_ROUNDS: u8 = 3;
/// A probe for bandwidth follows the last after this long and up to a second more, or after as
/// many rounds as Reno would need to refill the pipe.
const PROBE_WAIT: Micros = 2 * SECOND;
const MAX_RENO_ROUNDS: u32 = 63;
const MAX_DOUBLINGS: u8 = 30;
const PROBE_RTT_DURATION: Micros = 200 * MILLISECOND;

impl Machine {
    /// CheckFullBWReached, CheckStartupDone and CheckDrainDone.
    pub fn advance_startup(&mut self, ack: &AckSample<'_>, path: &Path) {
        if ack.starts_round {
            self.plateau.on_round(&ack.sample);
            self.is_pipe_full |= self.plateau.is_reached();
            if let Mode::Drain { rounds } = &mut self.state {
                *rounds += 1;
            }
        }
        if self.state == Mode::Startup && self.is_pipe_full {
            self.state = Mode::Drain { rounds: 0 };
        }
        if let Mode::Drain { rounds } = self.state
            && (rounds > MAX_DRAIN_ROUNDS || self.fits_pipe(ack, self.bandwidth(), path))
        {
            self.start_down(ack.feedback.now);
        }
    }

    /// UpdateProbeBWCyclePhase.
    pub fn advance_probe_bw(&mut self, ack: &AckSample<'_>, path: &Path) {
        if !self.is_pipe_full {
            return;
        }
        if ack.starts_round && std::mem::take(&mut self.cycle.is_stopping) {
            // The last ACK of the probe has come.
            self.cycle.is_probe_sample = false;
            if self.state.is_probe_bw() && !ack.sample.is_app_limited {
                self.max_bandwidth.advance();
            }
            if self.state.is_probe_bw() && self.cycle.was_precautionary && !self.cycle.was_too_high
            {
                return self.start_refill();
            }
        }
        self.raise_longterm_bound(ack, path);
        match self.state {
            Mode::Down | Mode::Cruise if self.is_time_to_probe(ack, path) => self.start_refill(),
            Mode::Down if self.is_time_to_cruise(ack, path) => self.state = Mode::Cruise,
            Mode::Refill if ack.starts_round => self.start_up(ack, path),
            Mode::Up => self.go_down_if_done(ack, path),
            _ => {}
        }
    }

    /// StartProbeBW_DOWN.
    pub fn start_down(&mut self, now: Instant) {
        self.loss_round = LossRound {
            ends_at_delivered: self.loss_round.ends_at_delivered,
            ..LossRound::default()
        };
        // The wait only has to differ between flows, and the engine has no random source.
        let random =
            (now.as_micros() ^ self.sampler.delivered).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        self.cycle.rounds = (random >> 31) as u32;
        self.cycle.probe_at = now.after(PROBE_WAIT + random % SECOND);
        self.cycle.is_stopping = true;
        self.start_round();
        self.state = Mode::Down;
    }

    /// StartProbeBW_REFILL.
    pub fn start_refill(&mut self) {
        self.bounds.lift_shortterm();
        (self.cycle.doublings, self.cycle.acked) = (0, 0);
        (self.cycle.was_precautionary, self.cycle.is_stopping) = (false, false);
        self.start_round();
        self.state = Mode::Refill;
    }

    /// StartProbeBW_UP.
    fn start_up(&mut self, ack: &AckSample<'_>, path: &Path) {
        self.cycle.is_probe_sample = true;
        self.start_round();
        self.plateau = Plateau::from(ack.sample.rate);
        self.state = Mode::Up;
        self.raise_longterm_slope(path);
    }

    /// IsTimeToProbeBW.
    fn is_time_to_probe(&self, ack: &AckSample<'_>, path: &Path) -> bool {
        let reno_rounds = (self.target_inflight(path) / path.mss).min(MAX_RENO_ROUNDS);
        ack.feedback.now > self.cycle.probe_at || self.cycle.rounds >= reno_rounds
    }

    /// IsTimeToCruise.
    fn is_time_to_cruise(&self, ack: &AckSample<'_>, path: &Path) -> bool {
        ack.feedback.pipe <= self.inflight_with_headroom(path)
            && self.fits_pipe(ack, self.max_bandwidth.get(), path)
    }

    /// IsTimeToGoDown, and what follows from it.
    fn go_down_if_done(&mut self, ack: &AckSample<'_>, path: &Path) {
        // The draft looks at the flight as the ACK found it; it may lack part of a segment.
        let reached = ack.feedback.pipe + ack.feedback.delivered + path.mss;
        if self.cycle.was_too_high && reached > self.bounds.inflight_longterm {
            self.cycle.was_precautionary = true;
        } else if self.is_held_by_longterm_bound(path) {
            self.plateau = Plateau::from(ack.sample.rate);
            return;
        } else if !self.plateau.is_reached() {
            return;
        }
        self.cycle.was_too_high = false;
        self.start_down(ack.feedback.now);
    }

    fn fits_pipe(&self, ack: &AckSample<'_>, bandwidth: f64, path: &Path) -> bool {
        ack.feedback.pipe <= self.with_budget(self.bdp(bandwidth, 1.0, path), path)
    }

    fn is_held_by_longterm_bound(&self, path: &Path) -> bool {
        self.is_cwnd_limited() && path.cwnd >= self.bounds.inflight_longterm
    }

    /// The end of AdaptLongTermModel, and ProbeInflightLongtermUpward.
    fn raise_longterm_bound(&mut self, ack: &AckSample<'_>, path: &Path) {
        let longterm = self.bounds.inflight_longterm;
        if longterm == Bounds::UNLIMITED || self.is_too_lossy(ack.sample.lost, ack.sample.in_flight)
        {
            return;
        }
        self.bounds.inflight_longterm = longterm.max(ack.sample.in_flight);
        if self.state != Mode::Up || !self.is_held_by_longterm_bound(path) {
            return;
        }
        let cycle = &mut self.cycle;
        cycle.acked += ack.feedback.delivered;
        let growth = cycle.acked / cycle.acked_per_segment * path.mss;
        cycle.acked %= cycle.acked_per_segment;
        self.bounds.inflight_longterm = self
            .bounds
            .inflight_longterm
            .saturating_add(growth)
            .min(MAX_WINDOW);
        if ack.starts_round {
            self.raise_longterm_slope(path);
        }
    }

    /// RaiseInflightLongtermSlope.
    fn raise_longterm_slope(&mut self, path: &Path) {
        self.cycle.acked_per_segment = (path.cwnd >> self.cycle.doublings).max(path.mss);
        self.cycle.doublings = MAX_DOUBLINGS.min(self.cycle.doublings + 1);
    }

    /// UpdateMinRTT and CheckProbeRTT.
    pub fn advance_probe_rtt(&mut self, ack: &AckSample<'_>, path: &mut Path) {
        let (pipe, now) = (ack.feedback.pipe, ack.feedback.now);
        let is_due = self.min_rtt.on_ack(ack.feedback.rtt, now);
        if is_due && !self.state.is_probe_rtt() && !self.is_restarting {
            self.save_cwnd(path);
            self.state = Mode::ProbeRtt {
                done_at: None,
                has_lasted_a_round: false,
            };
            self.cycle.is_stopping = true;
            self.start_round();
        }
        self.is_restarting &= ack.sample.delivered == 0;
        let Mode::ProbeRtt {
            done_at,
            has_lasted_a_round,
        } = self.state
        else {
            return;
        };
        self.sampler.mark_app_limited(pipe);
        if done_at.is_some() {
            let has_lasted_a_round = has_lasted_a_round || ack.starts_round;
            self.state = Mode::ProbeRtt {
                done_at,
                has_lasted_a_round,
            };
            if has_lasted_a_round {
                self.end_probe_rtt_if_done(path, now);
            }
        } else if pipe <= self.probe_rtt_cwnd(path) {
            let done_at = Some(now.after(PROBE_RTT_DURATION));
            self.state = Mode::ProbeRtt {
                done_at,
                has_lasted_a_round,
            };
            self.start_round();
        }
    }

    /// CheckProbeRTTDone and ExitProbeRTT.
    pub fn end_probe_rtt_if_done(&mut self, path: &mut Path, now: Instant) {
        if !matches!(self.state, Mode::ProbeRtt { done_at: Some(at), .. } if now > at) {
            return;
        }
        self.min_rtt.on_probed(now);
        self.restore_cwnd(path);
        self.bounds.lift_shortterm();
        self.state = if self.is_pipe_full {
            self.start_down(now);
            Mode::Cruise
        } else {
            Mode::Startup
        };
    }
}
