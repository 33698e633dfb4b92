//! BBR's state, its steps for each segment and each ACK, and the rate and window that follow.

use std::time::Duration;

use shunt_wire::Seq;

use super::model::{Aggregation, Bounds, MaxBandwidth, MinRtt, Plateau};
use super::sampler::{Sample, Sampler};
use crate::congestion::compact::Compact;
use crate::congestion::interface::Feedback;
use crate::congestion::path::{MAX_WINDOW, Path};
use crate::time::{MILLISECOND, SECOND};
use crate::{Instant, PathModel};

const PACING_MARGIN: f64 = 0.01;
const HEADROOM: f64 = 0.15;
const MIN_PIPE_SEGMENTS: u32 = 4;
const MAX_QUANTUM: u32 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Startup,
    Drain {
        rounds: u8,
    },
    /// The four phases of ProbeBW.
    Down,
    Cruise,
    Refill,
    Up,
    /// It lasts until `done_at`, which is set once the pipe has drained, and for a round trip.
    ProbeRtt {
        done_at: Option<Instant>,
        has_lasted_a_round: bool,
    },
}

impl Mode {
    /// The gains for the pacing rate and for the window.
    fn gains(self) -> (f64, f64) {
        match self {
            Self::Startup => (2.77, 2.0),
            Self::Drain { .. } => (0.5, 2.0),
            Self::Down => (0.9, 2.0),
            Self::Cruise | Self::Refill => (1.0, 2.0),
            Self::Up => (1.25, 2.25),
            Self::ProbeRtt { .. } => (1.0, 0.5),
        }
    }

    pub fn is_probe_bw(self) -> bool {
        matches!(self, Self::Down | Self::Cruise | Self::Refill | Self::Up)
    }

    pub fn is_probe_rtt(self) -> bool {
        matches!(self, Self::ProbeRtt { .. })
    }

    /// IsProbingBW.
    pub fn is_accelerating(self) -> bool {
        matches!(self, Self::Startup | Self::Refill | Self::Up)
    }
}

/// Where ProbeBW is in its cycle.
#[derive(Default)]
pub(super) struct Cycle {
    /// The next probe begins at this time, or after enough rounds.
    pub probe_at: Instant,
    pub rounds: u32,
    /// BBR.is_bw_probe_sample.
    pub is_probe_sample: bool,
    /// ACKS_PROBE_STOPPING, the one ACK phase on which anything depends.
    pub is_stopping: bool,
    pub was_too_high: bool,
    pub was_precautionary: bool,
    /// The growth of the long-term bound: its doublings, and the bytes that earn it a segment.
    pub doublings: u8,
    pub acked: u32,
    pub acked_per_segment: u32,
}

/// A round trip that begins with a loss, or else follows the last one.
#[derive(Default)]
pub(super) struct LossRound {
    pub ends_at_delivered: u64,
    /// An ECN mark counts as a loss too.
    pub has_loss: bool,
    pub has_mark: bool,
    /// Separate ranges that were lost, and where the last one ended.
    pub ranges: u32,
    pub last_end: Option<Seq>,
    /// BBR.bw_latest and BBR.inflight_latest.
    pub bandwidth: f64,
    pub delivered: u32,
}

/// What a needless recovery gives back.
pub(super) struct SavedModel {
    pub cwnd: u32,
    pub bounds: Bounds,
    /// The state that the loss ended.
    pub state: Option<Mode>,
}

/// The long-term model. The least RTT is not kept: a restart finds the pipe empty, and measures it.
#[derive(Clone, Copy)]
pub(crate) struct RetainedBbr {
    max_bandwidth: Compact,
    inflight_longterm: Compact,
    is_pipe_full: bool,
}

pub(super) struct Machine {
    pub state: Mode,
    pub sampler: Sampler,
    pub max_bandwidth: MaxBandwidth,
    pub min_rtt: MinRtt,
    pub bounds: Bounds,
    pub plateau: Plateau,
    /// BBR.full_bw_reached.
    pub is_pipe_full: bool,
    pub cycle: Cycle,
    pub loss_round: LossRound,
    pub checkpoint: SavedModel,
    pub is_recovering: bool,
    pub has_sack: bool,
    pub is_restarting: bool,
    /// BBR.prior_cwnd.
    pub saved_cwnd: u32,
    aggregation: Aggregation,
    round_ends_at_delivered: u64,
    /// Whether the window was full in this round, and in the last.
    filled_window: [bool; 2],
    pacing_rate: f64,
}

/// One ACK, as the steps of UpdateOnACK see it.
pub(super) struct AckSample<'a> {
    pub feedback: &'a Feedback,
    pub sample: Sample,
    pub starts_round: bool,
}

impl Machine {
    /// OnInit. After a pause the wait for the next probe counts as over, so that a sender of short
    /// bursts still finds more bandwidth.
    pub fn new(retained: Option<RetainedBbr>, path: &Path, now: Instant) -> Self {
        let is_pipe_full = retained.is_some_and(|retained| retained.is_pipe_full);
        let bandwidth = retained.map_or(0.0, |retained| retained.max_bandwidth.get());
        let longterm = retained.map(|retained| retained.inflight_longterm.get() as u32);
        let bounds = Bounds::longterm(longterm.unwrap_or(Bounds::UNLIMITED));
        let rtt = path.rtt.smoothed();
        let nominal = f64::from(path.initial_window()) / rtt.unwrap_or(MILLISECOND).max(1) as f64;
        let mut machine = Self {
            state: if is_pipe_full {
                Mode::Refill
            } else {
                Mode::Startup
            },
            sampler: Sampler::new(now),
            max_bandwidth: MaxBandwidth::remembering(bandwidth),
            min_rtt: MinRtt::new(rtt, now),
            bounds,
            plateau: Plateau::default(),
            is_pipe_full,
            cycle: Cycle::default(),
            loss_round: LossRound::default(),
            checkpoint: SavedModel {
                cwnd: 0,
                bounds,
                state: None,
            },
            is_recovering: false,
            has_sack: true,
            is_restarting: false,
            saved_cwnd: 0,
            aggregation: Aggregation::default(),
            // Refill lasts until something that is sent after the first ACK has arrived.
            round_ends_at_delivered: is_pipe_full.into(),
            filled_window: [false; 2],
            pacing_rate: Mode::Startup.gains().0 * nominal,
        };
        machine.set_pacing_rate(machine.state.gains().0);
        machine
    }

    /// A pause does what ProbeRTT would, and outlasts the short-term model and the probing cycle.
    pub fn retire(&self, path: &mut Path) -> RetainedBbr {
        if self.state.is_probe_rtt() {
            self.restore_cwnd(path);
        }
        RetainedBbr {
            max_bandwidth: Compact::new(self.max_bandwidth.get()),
            inflight_longterm: Compact::new(self.bounds.inflight_longterm.into()),
            is_pipe_full: self.is_pipe_full,
        }
    }

    /// OnTransmit and OnPacketSent.
    pub fn on_sent(&mut self, bytes: u32, pipe: u32, path: &mut Path, now: Instant) {
        let is_first = pipe <= bytes;
        if is_first && self.sampler.is_app_limited() {
            // HandleRestartFromIdle.
            self.is_restarting = true;
            self.aggregation.restart(now);
            if self.state.is_probe_bw() {
                self.set_pacing_rate(1.0);
            }
            self.end_probe_rtt_if_done(path, now);
        }
        self.filled_window[0] |= pipe + path.mss > path.cwnd;
        self.sampler
            .on_sent(pipe, is_first, path.rtt.smoothed().unwrap_or(0), now);
    }

    /// UpdateOnACK.
    pub fn on_ack(&mut self, feedback: &Feedback, path: &mut Path) {
        self.has_sack = feedback.has_sack;
        let sample = self.sampler.on_ack(feedback, path.rtt.min());
        let starts_round = self.count_round(&sample);
        let ack = AckSample {
            feedback,
            sample,
            starts_round,
        };
        // The draft's BBR.bw follows this ACK's sample only at the end of these steps.
        let bandwidth = self.bandwidth();
        self.max_bandwidth.on_sample(&ack.sample);
        self.track_loss_round(&ack.sample, path);
        self.aggregation
            .on_ack(feedback.delivered, bandwidth, path.cwnd, feedback.now);
        self.advance_startup(&ack, path);
        self.advance_probe_bw(&ack, path);
        self.advance_probe_rtt(&ack, path);
        self.set_pacing_rate(self.state.gains().0);
        self.set_cwnd(feedback.delivered, path);
    }

    /// UpdateRound.
    fn count_round(&mut self, sample: &Sample) -> bool {
        let starts_round = sample.prior_delivered >= Some(self.round_ends_at_delivered);
        if starts_round {
            self.start_round();
            self.cycle.rounds = self.cycle.rounds.saturating_add(1);
            self.aggregation.on_round();
            self.filled_window = [false, self.filled_window[0]];
        }
        starts_round
    }

    pub fn start_round(&mut self) {
        self.round_ends_at_delivered = self.sampler.delivered;
    }

    /// C.is_cwnd_limited.
    pub fn is_cwnd_limited(&self) -> bool {
        self.filled_window.contains(&true)
    }

    /// BBR.bw.
    pub fn bandwidth(&self) -> f64 {
        self.max_bandwidth
            .get()
            .min(self.bounds.bandwidth_shortterm)
    }

    /// BDPMultiple.
    pub fn bdp(&self, bandwidth: f64, gain: f64, path: &Path) -> u32 {
        self.min_rtt.get().map_or(path.initial_window(), |rtt| {
            ((gain * bandwidth * rtt as f64) as u32).min(MAX_WINDOW)
        })
    }

    /// QuantizationBudget: room for bursts on either host, and for delayed ACKs.
    pub fn with_budget(&self, inflight: u32, path: &Path) -> u32 {
        let quantum = (self.pacing_rate * MILLISECOND as f64) as u32;
        let budget = 3 * quantum.min(MAX_QUANTUM).max(2 * path.mss);
        inflight.max(budget) + 2 * path.mss * u32::from(self.state == Mode::Up)
    }

    /// TargetInflight.
    pub fn target_inflight(&self, path: &Path) -> u32 {
        self.bdp(self.bandwidth(), 1.0, path).min(path.cwnd)
    }

    /// InflightWithHeadroom.
    pub fn inflight_with_headroom(&self, path: &Path) -> u32 {
        let longterm = self.bounds.inflight_longterm;
        let headroom = path.mss.max((HEADROOM * f64::from(longterm)) as u32);
        longterm
            .saturating_sub(headroom)
            .max(MIN_PIPE_SEGMENTS * path.mss)
    }

    /// ProbeRTTCwnd.
    pub fn probe_rtt_cwnd(&self, path: &Path) -> u32 {
        self.bdp(self.bandwidth(), self.state.gains().1, path)
            .max(MIN_PIPE_SEGMENTS * path.mss)
    }

    /// SaveCwnd.
    pub fn save_cwnd(&mut self, path: &Path) {
        let is_held_down = self.is_recovering || self.state.is_probe_rtt();
        self.saved_cwnd = path
            .cwnd
            .max(if is_held_down { self.saved_cwnd } else { 0 });
    }

    /// RestoreCwnd.
    pub fn restore_cwnd(&self, path: &mut Path) {
        path.cwnd = path.cwnd.max(self.saved_cwnd);
    }

    /// As on Linux, a connection's first window leaves at once. The floor of a segment a round trip
    /// is for a model that has had no reliable sample.
    pub fn pacing_rate(&self, pipe: u32, path: &Path) -> Option<f64> {
        let is_first_window = self.max_bandwidth.get() == 0.0 && pipe < path.initial_window();
        let floor = f64::from(path.mss) / path.rtt.smoothed_or_guess().max(1) as f64;
        (!is_first_window).then_some(self.pacing_rate.max(floor))
    }

    /// SetPacingRateWithGain.
    fn set_pacing_rate(&mut self, gain: f64) {
        let rate = gain * self.bandwidth() * (1.0 - PACING_MARGIN);
        if self.is_pipe_full || rate > self.pacing_rate {
            self.pacing_rate = rate;
        }
    }

    /// SetCwnd.
    fn set_cwnd(&self, delivered: u32, path: &mut Path) {
        let bdp = self.bdp(self.bandwidth(), self.state.gains().1, path);
        let most = self.with_budget(bdp + self.aggregation.extra_acked(self.is_pipe_full), path);
        if self.is_pipe_full {
            path.grow(delivered);
            path.cwnd = path.cwnd.min(most);
        } else if path.cwnd < most || self.sampler.delivered < path.initial_window().into() {
            path.grow(delivered);
        }
        let cap = match self.state {
            Mode::Startup | Mode::Drain { .. } => Bounds::UNLIMITED,
            Mode::Down | Mode::Refill | Mode::Up => self.bounds.inflight_longterm,
            Mode::Cruise => self.inflight_with_headroom(path),
            Mode::ProbeRtt { .. } => self
                .inflight_with_headroom(path)
                .min(self.probe_rtt_cwnd(path)),
        };
        let cap = cap.min(self.bounds.inflight_shortterm);
        path.cwnd = path.cwnd.min(cap).max(MIN_PIPE_SEGMENTS * path.mss);
    }

    pub fn describe(&self) -> PathModel {
        let limit = |bytes: u32| (bytes != Bounds::UNLIMITED).then_some(bytes);
        PathModel {
            state: match self.state {
                Mode::Startup => "Startup",
                Mode::Drain { .. } => "Drain",
                Mode::Down => "ProbeBW_DOWN",
                Mode::Cruise => "ProbeBW_CRUISE",
                Mode::Refill => "ProbeBW_REFILL",
                Mode::Up => "ProbeBW_UP",
                Mode::ProbeRtt { .. } => "ProbeRTT",
            },
            max_bandwidth: self.max_bandwidth.get() * SECOND as f64,
            bandwidth: self.bandwidth() * SECOND as f64,
            min_rtt: self.min_rtt.get().map(Duration::from_micros),
            inflight_longterm: limit(self.bounds.inflight_longterm),
            inflight_shortterm: limit(self.bounds.inflight_shortterm),
        }
    }
}
