//! What CUBIC and NewReno share: a window that falls on loss, and decays while it goes unused.

use super::cubic::Cubic;
use super::interface::{CongestionControl, Feedback, Signal, WindowGrowth};
use super::new_reno::NewReno;
use super::path::Path;
use super::prr::Prr;
use crate::{Instant, Phase};

#[derive(Clone, Copy)]
pub(crate) enum Growth {
    Cubic(Cubic),
    NewReno(NewReno),
}

impl Growth {
    fn algorithm(&mut self) -> &mut dyn WindowGrowth {
        match self {
            Self::Cubic(cubic) => cubic,
            Self::NewReno(new_reno) => new_reno,
        }
    }
}

/// The state before the last reduction.
struct SavedWindow {
    cwnd: u32,
    ssthresh: u32,
    growth: Growth,
}

pub(crate) struct LossBased {
    growth: Growth,
    prr: Prr,
    checkpoint: Option<SavedWindow>,
    /// When the window was last full or last decayed, and the most that was in flight since.
    validated: Option<(Instant, u32)>,
}

/// A window that is not in use says nothing about the path, and must not grow.
#[inline(always)]
fn is_in_use(peak_pipe: u32, path: &Path) -> bool {
    let headroom = if path.in_slow_start() {
        peak_pipe
    } else {
        2 * path.mss
    };
    peak_pipe + headroom > path.cwnd
}

/// Whether an ACK can neither grow the window nor let it decay, as that of a short reply.
#[inline(always)]
pub(super) fn is_unaffected_by_ack(peak_pipe: u32, path: &Path) -> bool {
    !is_in_use(peak_pipe, path) && path.cwnd <= path.initial_window()
}

impl LossBased {
    #[inline]
    pub fn new(growth: Growth) -> Self {
        Self {
            growth,
            prr: Prr::default(),
            checkpoint: None,
            validated: None,
        }
    }

    /// The rest concerns one episode, or a window that idling has since taken back.
    #[inline]
    pub fn retire(&self) -> &Growth {
        let Self {
            growth,
            prr: _,
            checkpoint: _,
            validated: _,
        } = self;
        growth
    }

    /// RFC 2861 §3: each timeout's worth of light use takes the window halfway to what was used.
    fn decay(&mut self, feedback: &Feedback, path: &mut Path) {
        let (since, used) = self.validated.get_or_insert((feedback.now, 0));
        *used = feedback.peak_pipe.max(*used);
        if feedback.now.since(*since) >= path.rtt.timeout() {
            let used = path.initial_window().max(*used);
            if used < path.cwnd {
                // In whole segments, so that it does come to rest.
                path.decay_to(used.midpoint(path.cwnd) / path.mss * path.mss);
            }
            self.validated = Some((feedback.now, 0));
        }
    }
}

impl CongestionControl for LossBased {
    fn on_sent(&mut self, bytes: u32, _: u32, _: &mut Path, _: Instant) {
        self.prr.on_sent(bytes);
    }

    fn on_feedback(&mut self, feedback: &Feedback, path: &mut Path) {
        let is_reducing = |phase| matches!(phase, Phase::Reducing | Phase::FastRecovery);
        if is_reducing(feedback.phase) {
            self.prr
                .on_delivery(feedback.delivered, feedback.advanced, feedback.pipe, path);
        }
        // RFC 5681 §3.2: a duplicate ACK releases a segment, but does not grow the window.
        // Where most bytes are SACKed before they are acknowledged, it would then never grow.
        let is_progress = feedback.advanced || feedback.path_reorders && feedback.delivered > 0;
        if !is_progress || is_reducing(feedback.prior_phase) || is_reducing(feedback.phase) {
            return;
        }
        if is_in_use(feedback.peak_pipe, path) {
            self.validated = Some((feedback.now, 0));
            self.growth.algorithm().on_delivery(path, feedback);
        } else {
            self.decay(feedback, path);
        }
    }

    /// RFC 5681 §3.1.
    fn on_congestion(&mut self, _: Signal, path: &mut Path, _: Instant) {
        self.checkpoint = Some(SavedWindow {
            cwnd: path.cwnd,
            ssthresh: path.ssthresh,
            growth: self.growth,
        });
        self.validated = None;
        path.ssthresh = self
            .growth
            .algorithm()
            .on_congestion(path)
            .max(2 * path.mss);
    }

    fn begin_reduction(&mut self, outstanding: u32) {
        self.prr = Prr::new(outstanding);
    }

    fn on_timeout(&mut self, path: &mut Path, _: Instant) {
        self.growth.algorithm().on_timeout();
        path.cwnd = path.mss;
    }

    fn on_recovered(&mut self, phase: Phase, path: &mut Path) {
        if phase != Phase::Resending {
            path.cwnd = path.ssthresh;
        }
    }

    fn on_undo(&mut self, path: &mut Path, _: Instant) {
        if let Some(SavedWindow {
            cwnd,
            ssthresh,
            growth,
        }) = self.checkpoint.take()
        {
            path.cwnd = path.cwnd.max(cwnd);
            path.ssthresh = path.ssthresh.max(ssthresh);
            self.growth = growth;
        }
    }

    /// RFC 2861 §3: each idle timeout halves the window.
    fn on_idle(&mut self, timeouts: u32, path: &mut Path) -> bool {
        let segments = (path.cwnd / path.mss).unbounded_shr(timeouts);
        path.decay_to(segments * path.mss);
        path.cwnd > path.initial_window()
    }

    /// The rate is above one window per round trip, to leave the window room to grow.
    #[inline]
    fn pacing_rate(&self, pipe: u32, path: &Path, is_wanted: bool) -> Option<f64> {
        if pipe < path.initial_window() || !is_wanted {
            return None;
        }
        let gain = if path.cwnd < path.ssthresh / 2 {
            2.0
        } else {
            1.2
        };
        Some(gain * f64::from(path.cwnd.max(path.mss)) / path.rtt.smoothed()? as f64)
    }
}
