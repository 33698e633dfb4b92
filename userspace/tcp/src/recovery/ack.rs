//! An ACK, as loss recovery sees it.

use shunt_wire::{Seq, SeqRange};

/// What an acceptable ACK says.
pub(crate) struct Ack<'a> {
    /// Newly acknowledged; it ends at the new SND.UNA.
    pub acked: SeqRange,
    pub nxt: Seq,
    /// Checked to lie within what is outstanding. `None` if the peer has no SACK.
    pub sacks: Option<&'a [SeqRange]>,
    pub dsack: Option<SeqRange>,
    /// The echoed timestamp, on our own clock.
    pub echo: Option<u32>,
    /// It carries no data, and changes neither SND.UNA nor the window.
    pub is_duplicate: bool,
    pub congestion_echo: bool,
}

impl Ack<'_> {
    pub(super) fn outstanding(&self) -> SeqRange {
        SeqRange::new(self.acked.end, self.nxt)
    }
}
