//! Telling the peer that the window was reduced (RFC 3168 §6.1.2).

use shunt_wire::Seq;

/// The peer echoes a mark until it sees CWR, so until that is acknowledged an echo means no new mark.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Cwr {
    #[default]
    Settled,
    /// It goes on the next new data.
    Owed,
    Sent(Seq),
}

impl Cwr {
    pub fn on_ack(&mut self, una: Seq) {
        if matches!(*self, Self::Sent(seq) if una > seq) {
            *self = Self::Settled;
        }
    }

    pub fn is_in_flight(self) -> bool {
        matches!(self, Self::Sent(_))
    }
}
