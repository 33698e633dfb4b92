//! Proportional Rate Reduction (RFC 6937 §3).

use super::path::Path;

#[derive(Clone, Copy, Default, Debug)]
pub(crate) struct Prr {
    delivered: u64,
    sent: u64,
    /// RecoverFS.
    initial_flight: u64,
}

impl Prr {
    pub fn new(flight: u32) -> Self {
        Self {
            delivered: 0,
            sent: 0,
            initial_flight: flight.max(1).into(),
        }
    }

    pub fn on_sent(&mut self, bytes: u32) {
        self.sent += u64::from(bytes);
    }

    /// Sets the window so that it allows what this ACK may release. Only one that advanced
    /// SND.UNA gets the slow-start bound: until then, retransmissions may be getting lost.
    pub fn on_delivery(&mut self, delivered: u32, advanced: bool, pipe: u32, path: &mut Path) {
        let (mss, ssthresh) = (u64::from(path.mss), u64::from(path.ssthresh));
        self.delivered += u64::from(delivered);
        let mut allowance = if pipe > path.ssthresh {
            let share = self
                .delivered
                .saturating_mul(ssthresh)
                .div_ceil(self.initial_flight * mss)
                * mss;
            share.saturating_sub(self.sent)
        } else {
            let limit = self
                .delivered
                .saturating_sub(self.sent)
                .max(delivered.into())
                + mss * u64::from(advanced);
            limit.min(ssthresh - u64::from(pipe))
        };
        // The fast retransmit itself never waits, and neither does an empty pipe.
        if self.sent == 0 || pipe == 0 {
            allowance = allowance.max(mss);
        }
        path.cwnd = pipe + allowance.min(ssthresh) as u32;
    }
}
