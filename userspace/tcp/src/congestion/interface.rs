//! What loss recovery tells a congestion controller, and what it asks of one.

use shunt_wire::SeqRange;

use super::path::Path;
use crate::time::Micros;
use crate::{Instant, Phase};

/// What one ACK, or RACK's timer, has shown.
pub(crate) struct Feedback {
    /// Bytes newly acknowledged or SACKed.
    pub delivered: u32,
    pub advanced: bool,
    pub rtt: Option<Micros>,
    /// When the last-sent of the delivered bytes left, and when the first still outstanding did.
    pub newest_sent_at: Option<Instant>,
    pub oldest_sent_at: Option<Instant>,
    /// SND.UNA to SND.NXT.
    pub outstanding: SeqRange,
    /// What of that is still in the network, and the most that was in the last round trip.
    pub pipe: u32,
    pub peak_pipe: u32,
    /// The phase before this ACK, and after it.
    pub prior_phase: Phase,
    pub phase: Phase,
    pub has_sack: bool,
    /// The path is known to reorder, so that a SACK need not mean a loss.
    pub path_reorders: bool,
    pub now: Instant,
}

/// Bytes that were sent together, and have just been marked lost.
pub(crate) struct Loss {
    /// It may hold bytes that arrived, too.
    pub span: SeqRange,
    pub bytes: u32,
    pub sent_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Signal {
    Loss,
    /// An ECN echo.
    Mark,
}

/// A controller owns the window and the pacing rate. An episode of congestion runs from
/// `on_congestion` to `on_recovered`, and `on_undo` may follow either.
pub(crate) trait CongestionControl {
    /// A segment left, new or not. `pipe` includes it.
    fn on_sent(&mut self, bytes: u32, pipe: u32, path: &mut Path, now: Instant);

    /// All that the application wrote has left.
    fn on_drained(&mut self, _pipe: u32, _path: &Path) {}

    fn on_lost(&mut self, _loss: &Loss, _path: &mut Path, _now: Instant) {}

    fn on_feedback(&mut self, feedback: &Feedback, path: &mut Path);

    fn on_congestion(&mut self, signal: Signal, path: &mut Path, now: Instant);

    /// ACKs will now clock the window down, from `outstanding` bytes.
    fn begin_reduction(&mut self, _outstanding: u32) {}

    /// The retransmission timer expired, within an episode.
    fn on_timeout(&mut self, path: &mut Path, now: Instant);

    fn on_recovered(&mut self, phase: Phase, path: &mut Path);

    /// The episode's retransmissions were needless.
    fn on_undo(&mut self, path: &mut Path, now: Instant);

    /// Nothing was sent for this many timeouts. False once more of that would change nothing.
    fn on_idle(&mut self, timeouts: u32, path: &mut Path) -> bool;

    /// In bytes a microsecond, or `None` if the next segment need not wait. `is_wanted` says
    /// whether the engine would pace this segment if it had the choice.
    fn pacing_rate(&self, pipe: u32, path: &Path, is_wanted: bool) -> Option<f64>;
}

/// The part in which loss-based controllers differ.
pub(super) trait WindowGrowth {
    /// Data was delivered, while the window is in use and not being reduced.
    fn on_delivery(&mut self, path: &mut Path, feedback: &Feedback);

    /// Returns the window to aim for after a loss or an ECN mark.
    fn on_congestion(&mut self, path: &Path) -> u32;

    /// Slow start begins again.
    fn on_timeout(&mut self);
}
