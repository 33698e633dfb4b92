//! CUBIC (RFC 9438 §4). Windows in this file are in segments, and times in seconds.

use super::hystart::HyStart;
use super::{CongestionControl, Delivery, Path};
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

fn segments(bytes: u32, path: &Path) -> f64 {
    f64::from(bytes) / f64::from(path.mss)
}

impl CongestionControl for Cubic {
    fn on_delivery(&mut self, path: &mut Path, delivery: &Delivery) {
        if path.in_slow_start() {
            return self.hystart.on_delivery(path, delivery);
        }
        let window = segments(path.cwnd, path);
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            elapsed: 0.0,
            last_delivery: delivery.now,
            inflection: ((self.plateau - window).max(0.0) / C).cbrt(),
            plateau: self.plateau.max(window),
            reno_window: window,
            remainder: 0.0,
        });
        let rtt = path.rtt.smoothed_or_guess();
        epoch.elapsed +=
            delivery.now.since(epoch.last_delivery).min(2 * rtt) as f64 / SECOND as f64;
        epoch.last_delivery = delivery.now;

        let share = (segments(delivery.bytes, path) / window).min(1.0);
        let alpha = if epoch.reno_window < self.window_at_congestion {
            RENO_ALPHA
        } else {
            1.0
        };
        epoch.reno_window += alpha * share;
        let in_one_rtt = epoch.elapsed + rtt as f64 / SECOND as f64 - epoch.inflection;
        let target = (C * in_one_rtt.powi(3) + epoch.plateau).clamp(window, 1.5 * window);
        let growth = ((target - window) * share).max(epoch.reno_window - window);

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
