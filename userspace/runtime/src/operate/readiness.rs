//! Whether clients can be served now. `/readyz`, systemd and the application get the same answer.

use std::time::Duration;
use std::{fmt, thread};

use crate::Stack;
use crate::shared::lifecycle::Phase;

pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Readiness {
    NoCarrier,
    NoListener,
    Replacing,
    Ready,
    Stopping,
}

impl Readiness {
    pub(super) fn of(stack: &Stack) -> Self {
        // Asked first, since a stack that ends meanwhile has none.
        let has_carrier = stack.has_carrier();
        if stack.phase() != Phase::Running {
            Self::Stopping
        } else if !has_carrier {
            Self::NoCarrier
        } else if stack.listens_late && !stack.has_opened_a_port() {
            Self::NoListener
        } else if stack.is_replacing() {
            Self::Replacing
        } else {
            Self::Ready
        }
    }
}

impl fmt::Display for Readiness {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::NoCarrier => "waiting for carrier",
            Self::NoListener => "waiting for a listener",
            Self::Replacing => "waiting for the ports of the server that it replaces",
            Self::Ready => "serving",
            Self::Stopping => "stopping",
        })
    }
}

impl Stack {
    pub fn wait_until_ready(&self) -> bool {
        let mut logged = false;
        loop {
            match Readiness::of(self) {
                Readiness::Ready | Readiness::NoListener => return true,
                Readiness::Stopping => return false,
                waiting if !logged => tracing::info!(interface = self.interface(), "{waiting}"),
                Readiness::NoCarrier | Readiness::Replacing => thread::sleep(CHECK_INTERVAL),
            }
            logged = true;
        }
    }
}
