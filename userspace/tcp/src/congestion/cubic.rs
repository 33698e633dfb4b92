//! CUBIC (RFC 9438 §4). Windows in this file are in segments, and times in seconds.

use super::compact::Compact;
use super::hystart::HyStart;
use super::interface::{Feedback, WindowGrowth};
use super::path::Path;
use crate::Instant;
use crate::time::SECOND;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// The additive increase at which a decrease of `BETA` is as fast as Reno.
const RENO_ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

/// One stretch of congestion avoidance.
#[derive(Clone, Copy, Debug)]
struct Epoch {
    /// Leaves out time in which the window was not in use.
    elapsed: f64,
    last_delivery: Instant,
    /// When the curve reaches `plateau`: K.
    inflection: f64,
    plateau: f64,
    /// W_est.
    reno_window: f64,
    /// Growth of less than a byte, carried over.
    remainder: f64,
}

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct Cubic {
    /// W_max.
    plateau: f64,
    window_at_congestion: f64,
    epoch: Option<Epoch>,
    hystart: HyStart,
}

/// The curve and the place on it, which outlast a pause.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RetainedCubic {
    plateau: Compact,
    /// Zero if no epoch had begun.
    reno_window: Compact,
    past_inflection: Compact,
}

impl Cubic {
    /// HyStart++ compares one round with the last, which means nothing across a pause.
    pub fn retire(self) -> RetainedCubic {
        let Self {
            plateau,
            window_at_congestion: _,
            epoch,
            hystart: _,
        } = self;
        let [plateau, reno_window, past_inflection] = epoch
            .map_or([plateau, 0.0, 0.0], |epoch| {
                [
                    epoch.plateau,
                    epoch.reno_window,
                    epoch.elapsed - epoch.inflection,
                ]
            })
            .map(Compact::new);
        RetainedCubic {
            plateau,
            reno_window,
            past_inflection,
        }
    }

    pub fn resume(retained: RetainedCubic) -> Self {
        let (plateau, reno_window) = (retained.plateau.get(), retained.reno_window.get());
        Self {
            plateau,
            window_at_congestion: plateau,
            epoch: (reno_window > 0.0).then(|| Epoch {
                elapsed: retained.past_inflection.get(),
                last_delivery: Instant::ZERO,
                inflection: 0.0,
                plateau,
                reno_window,
                remainder: 0.0,
            }),
            hystart: HyStart::default(),
        }
    }
}

fn segments(bytes: u32, path: &Path) -> f64 {
    f64::from(bytes) / f64::from(path.mss)
}

impl WindowGrowth for Cubic {
    fn on_delivery(&mut self, path: &mut Path, feedback: &Feedback) {
        if path.in_slow_start() {
            return self.hystart.on_delivery(path, feedback);
        }
        let window = segments(path.cwnd, path);
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            elapsed: 0.0,
            last_delivery: feedback.now,
            inflection: ((self.plateau - window).max(0.0) / C).cbrt(),
            plateau: self.plateau.max(window),
            reno_window: window,
            remainder: 0.0,
        });
        let rtt = path.rtt.smoothed_or_guess();
        epoch.elapsed +=
            feedback.now.since(epoch.last_delivery).min(2 * rtt) as f64 / SECOND as f64;
        epoch.last_delivery = feedback.now;

        let share = (segments(feedback.delivered, path) / window).min(1.0);
        let alpha = if epoch.reno_window < self.window_at_congestion {
            RENO_ALPHA
        } else {
            1.0
        };
        epoch.reno_window += alpha * share;
        let in_one_rtt = epoch.elapsed + rtt as f64 / SECOND as f64 - epoch.inflection;
        let target = (C * in_one_rtt.powi(3) + epoch.plateau).clamp(window, 1.5 * window);
        // After a pause W_est can be far ahead, and is regained no faster than the curve is.
        let reno_growth = (epoch.reno_window - window).min(window / 2.0 * share);
        let growth = ((target - window) * share).max(reno_growth);

        let bytes = growth * f64::from(path.mss) + epoch.remainder;
        epoch.remainder = bytes.fract();
        path.grow(bytes as u32);
    }

    fn on_congestion(&mut self, path: &Path) -> u32 {
        let window = segments(path.cwnd, path);
        // Fast convergence (§4.7): a falling window means a new flow wants its share.
        self.plateau = if window < self.plateau {
            window * (1.0 + BETA) / 2.0
        } else {
            window
        };
        self.window_at_congestion = window;
        self.epoch = None;
        (f64::from(path.cwnd) * BETA).round() as u32
    }

    /// §4.8: the next epoch starts from wherever slow start ends.
    fn on_timeout(&mut self) {
        self.plateau = 0.0;
        self.epoch = None;
    }
}
