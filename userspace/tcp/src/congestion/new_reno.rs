//! Additive increase, multiplicative decrease (RFC 5681 §3.1), counting bytes.

use super::compact::Compact;
use super::interface::{Feedback, WindowGrowth};
use super::path::Path;

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct NewReno {
    delivered_since_growth: u32,
}

impl NewReno {
    pub fn retire(self) -> Compact {
        let Self {
            delivered_since_growth,
        } = self;
        Compact::new(delivered_since_growth.into())
    }

    pub fn resume(retained: Compact) -> Self {
        Self {
            delivered_since_growth: retained.get() as u32,
        }
    }
}

impl WindowGrowth for NewReno {
    fn on_delivery(&mut self, path: &mut Path, feedback: &Feedback) {
        if path.in_slow_start() {
            return path.slow_start(feedback.delivered);
        }
        self.delivered_since_growth += feedback.delivered;
        if self.delivered_since_growth >= path.cwnd {
            self.delivered_since_growth %= path.cwnd;
            path.grow(path.mss);
        }
    }

    fn on_congestion(&mut self, path: &Path) -> u32 {
        self.delivered_since_growth = 0;
        path.cwnd / 2
    }

    fn on_timeout(&mut self) {
        self.delivered_since_growth = 0;
    }
}
