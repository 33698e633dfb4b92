//! Congestion control (RFC 5681). All windows are in bytes.

mod cubic;
mod hystart;
mod new_reno;
mod pacer;
mod prr;
mod rtt;

use shunt_wire::SeqRange;

use self::cubic::Cubic;
use self::new_reno::NewReno;
pub(crate) use self::pacer::Pacer;
pub(crate) use self::prr::Prr;
pub(crate) use self::rtt::{MAX_RTO, Rtt, backed_off};
use crate::time::Micros;
use crate::{Congestion, Instant};

/// RFC 6928.
const INITIAL_SEGMENTS: u32 = 10;
const MAX_WINDOW: u32 = 1 << 30;

/// What a connection has learnt about its path. It outlasts idle periods.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Path {
    pub cwnd: u32,
    pub ssthresh: u32,
    /// The payload of a full segment.
    pub mss: u32,
    pub rtt: Rtt,
}

impl Path {
    pub fn new(mss: u32) -> Self {
        Self {
            cwnd: INITIAL_SEGMENTS * mss,
            ssthresh: u32::MAX,
            mss,
            rtt: Rtt::default(),
        }
    }

    #[inline]
    pub fn initial_window(&self) -> u32 {
        INITIAL_SEGMENTS * self.mss
    }

    #[inline]
    pub fn in_slow_start(&self) -> bool {
        self.cwnd < self.ssthresh
    }

    /// RFC 5681 §4.1. The threshold keeps most of the old window, so that it is soon regained.
    pub fn restart_after_idle(&mut self) {
        self.ssthresh = self.ssthresh.max(self.cwnd / 4 * 3);
        self.cwnd = self.cwnd.min(self.initial_window());
    }

    fn grow(&mut self, bytes: u32) {
        self.cwnd = self.cwnd.saturating_add(bytes).min(MAX_WINDOW);
    }

    fn slow_start(&mut self, bytes: u32) {
        self.grow(bytes.min(self.ssthresh - self.cwnd));
    }
}

/// News of delivered data, while the window is in use and not being reduced.
pub(crate) struct Delivery {
    pub bytes: u32,
    pub rtt: Option<Micros>,
    /// SND.UNA to SND.NXT.
    pub outstanding: SeqRange,
    pub now: Instant,
}

pub(crate) trait CongestionControl {
    /// Grows the window.
    fn on_delivery(&mut self, path: &mut Path, delivery: &Delivery);

    /// Returns the window to aim for after a loss or an ECN mark.
    fn on_congestion(&mut self, path: &Path) -> u32;

    /// The retransmission timer expired, and slow start begins again.
    fn on_timeout(&mut self);
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Controller {
    Cubic(Cubic),
    NewReno(NewReno),
}

impl Default for Controller {
    fn default() -> Self {
        Self::new(Congestion::default())
    }
}

impl Controller {
    pub fn new(choice: Congestion) -> Self {
        match choice {
            Congestion::Cubic => Self::Cubic(Cubic::default()),
            Congestion::NewReno => Self::NewReno(NewReno::default()),
        }
    }

    pub fn algorithm(&mut self) -> &mut dyn CongestionControl {
        match self {
            Self::Cubic(cubic) => cubic,
            Self::NewReno(new_reno) => new_reno,
        }
    }

    /// Sets the threshold after a loss or an ECN mark (RFC 5681 §3.1).
    pub fn reduce(&mut self, path: &mut Path) {
        path.ssthresh = self.algorithm().on_congestion(path).max(2 * path.mss);
    }
}
