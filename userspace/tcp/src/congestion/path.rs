//! The window and the round trip, which every algorithm works on.

use super::rtt::Rtt;

/// RFC 6928.
const INITIAL_SEGMENTS: u32 = 10;
pub(super) const MAX_WINDOW: u32 = 1 << 30;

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

    /// Shrinks a window that has gone unused, to no less than the initial one (RFC 2861 §3). The
    /// threshold keeps most of the old window, so that it is soon regained.
    pub(super) fn decay_to(&mut self, window: u32) {
        self.ssthresh = self.ssthresh.max(self.cwnd / 4 * 3);
        self.cwnd = self.cwnd.min(window.max(self.initial_window()));
    }

    pub(super) fn grow(&mut self, bytes: u32) {
        self.cwnd = self.cwnd.saturating_add(bytes).min(MAX_WINDOW);
    }

    pub(super) fn slow_start(&mut self, bytes: u32) {
        self.grow(bytes.min(self.ssthresh - self.cwnd));
    }
}
