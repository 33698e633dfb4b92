//! How loss and ECN marks bound BBR's model, and how a needless recovery is taken back.
//!
//! Two rules depart from the draft, which yields to random loss and to senders that ignore loss.
//! Only heavy loss lowers the short-term bounds, and loss leaves the long-term bound room for the
//! estimated rate at the present round trip. Marks are treated as the draft treats loss.

use super::machine::{LossRound, Machine, Mode, SavedModel};
use super::model::{Bounds, Plateau};
use super::sampler::Sample;
use crate::Instant;
use crate::congestion::interface::{Loss, Signal};
use crate::congestion::path::{MAX_WINDOW, Path};

/// The share of a flight that a probe may lose.
const LOSS_THRESHOLD: f64 = 0.02;
/// The share of a flight whose loss shows that the path has become slower.
const HEAVY_LOSS: f64 = 0.5;
/// That of ProbeBW_UP, so that the next probe can reach its rate.
const PROBE_GAIN: f64 = 1.25;
const BETA: f64 = 0.7;
/// Separate ranges that a round must lose to end Startup.
const STARTUP_LOSS_RANGES: u32 = 6;

fn reduced(bytes: u32) -> u32 {
    (BETA * f64::from(bytes)) as u32
}

impl Machine {
    /// IsInflightTooHigh.
    pub fn is_too_lossy(&self, lost: u64, in_flight: u32) -> bool {
        lost as f64 > LOSS_THRESHOLD * f64::from(in_flight) || lost > 0 && !self.has_sack
    }

    /// HandleLostPacket.
    pub fn on_lost(&mut self, loss: &Loss, path: &Path, now: Instant) {
        self.sampler.lost += u64::from(loss.bytes);
        self.note_loss(path);
        let round = &mut self.loss_round;
        let is_joined = round.last_end.replace(loss.span.end) == Some(loss.span.start);
        round.ranges += u32::from(!is_joined || loss.bytes < loss.span.len());

        let sent = self.sampler.snapshot(loss.sent_at);
        let Some(sent) = sent.filter(|_| self.cycle.is_probe_sample) else {
            return;
        };
        let lost = self.sampler.lost - sent.lost;
        if self.is_too_lossy(lost, sent.in_flight) {
            // InflightAtLoss: where within these bytes the loss crossed the threshold.
            let before = f64::from(sent.in_flight.saturating_sub(loss.bytes));
            let lost_before = (lost - u64::from(loss.bytes)) as f64;
            let prefix = (LOSS_THRESHOLD * before - lost_before) / (1.0 - LOSS_THRESHOLD);
            let in_flight = (!sent.is_app_limited)
                .then_some(((before + prefix) as u32).max(self.least_longterm_bound(path)));
            self.on_probe_too_high(in_flight, path, now);
        }
    }

    /// OnEnterFastRecovery. The draft asks only that a mark count as congestion: here it counts
    /// as loss, and as too much of it for any probe.
    pub fn on_congestion(&mut self, signal: Signal, path: &Path, now: Instant) {
        self.note_loss(path);
        self.save_cwnd(path);
        self.is_recovering = true;
        self.loss_round.has_mark |= signal == Signal::Mark;
        if signal == Signal::Mark && self.state == Mode::Startup {
            self.end_startup(path);
        } else if signal == Signal::Mark && self.cycle.is_probe_sample {
            let in_flight = (!self.sampler.is_app_limited()).then(|| self.target_inflight(path));
            self.on_probe_too_high(in_flight, path, now);
        }
    }

    pub fn on_recovered(&mut self, path: &mut Path) {
        if std::mem::take(&mut self.is_recovering) {
            self.restore_cwnd(path);
        }
    }

    /// HandleSpuriousLossDetection.
    pub fn on_undo(&mut self, path: &mut Path) {
        path.cwnd = path.cwnd.max(self.checkpoint.cwnd);
        (self.is_recovering, self.loss_round.has_loss) = (false, false);
        self.plateau = Plateau::default();
        self.bounds.loosen_to(&self.checkpoint.bounds);
        let ended = self.checkpoint.state.take();
        self.is_pipe_full &= ended != Some(Mode::Startup);
        match ended {
            _ if self.state.is_probe_rtt() => {}
            Some(Mode::Startup) => self.state = Mode::Startup,
            Some(Mode::Up) if self.state != Mode::Up => self.start_refill(),
            _ => {}
        }
    }

    /// NoteLoss. An undo covers a whole recovery, so only its first loss saves the state.
    fn note_loss(&mut self, path: &Path) {
        if std::mem::replace(&mut self.loss_round.has_loss, true) {
            return;
        }
        self.loss_round.ends_at_delivered = self.sampler.delivered + 1;
        if !self.is_recovering {
            self.checkpoint = SavedModel {
                cwnd: path.cwnd,
                bounds: self.bounds,
                state: None,
            };
        }
    }

    /// HandleInflightTooHigh. `in_flight` is `None` if the application kept it low.
    fn on_probe_too_high(&mut self, in_flight: Option<u32>, path: &Path, now: Instant) {
        (self.cycle.was_too_high, self.cycle.is_probe_sample) = (true, false);
        if let Some(in_flight) = in_flight {
            self.bounds.inflight_longterm = in_flight.max(reduced(self.target_inflight(path)));
        }
        if self.state == Mode::Up {
            self.checkpoint.state = Some(Mode::Up);
            self.start_down(now);
        }
    }

    /// UpdateLatestDeliverySignals, UpdateCongestionSignals, CheckStartupHighLoss and
    /// AdvanceLatestDeliverySignals.
    pub fn track_loss_round(&mut self, sample: &Sample, path: &Path) {
        let round = &mut self.loss_round;
        round.bandwidth = round.bandwidth.max(sample.rate);
        round.delivered = round.delivered.max(sample.delivered);
        if sample.prior_delivered < Some(round.ends_at_delivered) {
            return;
        }
        if round.has_loss && !self.state.is_accelerating() {
            let is_heavy = sample.lost as f64 >= HEAVY_LOSS * f64::from(sample.in_flight);
            if is_heavy || round.has_mark || !self.has_sack {
                self.lower_shortterm_bounds(path);
            }
        } else if round.has_loss && self.state == Mode::Startup {
            let is_scattered = round.ranges >= STARTUP_LOSS_RANGES;
            if !self.has_sack || is_scattered && self.is_too_lossy(sample.lost, sample.in_flight) {
                self.checkpoint.state = Some(Mode::Startup);
                self.end_startup(path);
                self.bounds.inflight_longterm = self
                    .bounds
                    .inflight_longterm
                    .max(self.least_longterm_bound(path));
            }
        }
        self.loss_round = LossRound {
            ends_at_delivered: self.sampler.delivered,
            bandwidth: sample.rate,
            delivered: sample.delivered,
            ..LossRound::default()
        };
    }

    /// InitLowerBounds and LossLowerBounds.
    fn lower_shortterm_bounds(&mut self, path: &Path) {
        let (bounds, latest) = (&mut self.bounds, &self.loss_round);
        if bounds.inflight_shortterm == Bounds::UNLIMITED {
            (bounds.bandwidth_shortterm, bounds.inflight_shortterm) =
                (self.max_bandwidth.get(), path.cwnd);
        }
        bounds.bandwidth_shortterm = latest.bandwidth.max(BETA * bounds.bandwidth_shortterm);
        bounds.inflight_shortterm = latest.delivered.max(reduced(bounds.inflight_shortterm));
    }

    /// While other flows keep the queue full, a bound from the minimum RTT would lower the rate at
    /// every probe.
    fn least_longterm_bound(&self, path: &Path) -> u32 {
        let bytes = PROBE_GAIN * self.max_bandwidth.get() * path.rtt.smoothed_or_guess() as f64;
        (bytes as u32).min(MAX_WINDOW)
    }

    fn end_startup(&mut self, path: &Path) {
        self.is_pipe_full = true;
        self.bounds.inflight_longterm = self
            .bdp(self.bandwidth(), 1.0, path)
            .max(self.loss_round.delivered);
    }
}
