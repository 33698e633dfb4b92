//! The choice of an algorithm, and what each keeps while its connection is idle.

use super::bbr::{Bbr, RetainedBbr};
use super::compact::Compact;
use super::cubic::{Cubic, RetainedCubic};
use super::interface::CongestionControl;
use super::loss_based::{Growth, LossBased, is_unaffected_by_ack};
use super::new_reno::NewReno;
use super::path::Path;
use crate::{Congestion, PathModel};

#[expect(
    clippy::large_enum_variant,
    reason = "a flight comes from an arena, so that CUBIC allocates nothing"
)]
pub(crate) enum Controller {
    LossBased(LossBased),
    Bbr(Bbr),
}

#[derive(Clone, Copy, Default)]
pub(crate) enum RetainedControl {
    #[default]
    Nothing,
    Cubic(RetainedCubic),
    NewReno(Compact),
    Bbr(RetainedBbr),
}

impl Default for Controller {
    fn default() -> Self {
        Self::resume(Congestion::default(), RetainedControl::Nothing)
    }
}

impl Controller {
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::LossBased(_) => 0,
            Self::Bbr(bbr) => bbr.heap_bytes(),
        }
    }

    /// What another algorithm retained is of no use.
    #[inline]
    pub fn resume(choice: Congestion, retained: RetainedControl) -> Self {
        let growth = match (choice, retained) {
            (Congestion::Bbr, RetainedControl::Bbr(retained)) => {
                return Self::Bbr(Bbr::resume(Some(retained)));
            }
            (Congestion::Bbr, _) => return Self::Bbr(Bbr::resume(None)),
            (Congestion::Cubic, RetainedControl::Cubic(retained)) => {
                Growth::Cubic(Cubic::resume(retained))
            }
            (Congestion::Cubic, _) => Growth::Cubic(Cubic::default()),
            (Congestion::NewReno, RetainedControl::NewReno(retained)) => {
                Growth::NewReno(NewReno::resume(retained))
            }
            (Congestion::NewReno, _) => Growth::NewReno(NewReno::default()),
        };
        Self::LossBased(LossBased::new(growth))
    }

    pub fn retire(&self, path: &mut Path) -> RetainedControl {
        match self {
            Self::LossBased(controller) => match controller.retire() {
                Growth::Cubic(cubic) => RetainedControl::Cubic(cubic.retire()),
                Growth::NewReno(new_reno) => RetainedControl::NewReno(new_reno.retire()),
            },
            Self::Bbr(bbr) => bbr
                .retire(path)
                .map_or(RetainedControl::Nothing, RetainedControl::Bbr),
        }
    }

    #[inline]
    pub fn algorithm(&mut self) -> &mut dyn CongestionControl {
        match self {
            Self::LossBased(controller) => controller,
            Self::Bbr(bbr) => bbr,
        }
    }

    /// Whether it must see every segment and ACK, even when nothing is lost.
    #[inline]
    pub fn is_sampling(&self, pipe: u32, path: &Path) -> bool {
        matches!(self, Self::Bbr(bbr) if bbr.is_sampling(pipe, path))
    }

    /// Whether it will have a pacing rate only once it has heard of a first segment.
    pub fn is_resuming(&self) -> bool {
        matches!(self, Self::Bbr(bbr) if bbr.is_resuming())
    }

    /// Whether an ordinary ACK would change nothing, in a controller that is not sampling.
    #[inline(always)]
    pub fn ignores_ack(peak_pipe: u32, path: &Path) -> bool {
        is_unaffected_by_ack(peak_pipe, path)
    }

    /// [`CongestionControl::pacing_rate`], which each segment asks, without the indirect call.
    #[inline]
    pub fn pacing_rate(&self, pipe: u32, path: &Path, is_wanted: bool) -> Option<f64> {
        match self {
            Self::LossBased(controller) => controller.pacing_rate(pipe, path, is_wanted),
            Self::Bbr(bbr) => bbr.pacing_rate(pipe, path, is_wanted),
        }
    }

    pub fn model(&self) -> Option<PathModel> {
        match self {
            Self::LossBased(_) => None,
            Self::Bbr(bbr) => bbr.model(),
        }
    }
}
