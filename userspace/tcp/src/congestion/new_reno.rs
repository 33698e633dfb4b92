//! Additive increase, multiplicative decrease (RFC 5681 §3.1), counting bytes.

use super::{CongestionControl, Delivery, Path};

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct NewReno {
    delivered_since_growth: u32,
}

impl CongestionControl for NewReno {
    fn on_delivery(&mut self, path: &mut Path, delivery: &Delivery) {
        if path.in_slow_start() {
            return path.slow_start(delivery.bytes);
        }
        self.delivered_since_growth += delivery.bytes;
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
