//! Notices needless retransmissions, by timestamp (RFC 3522) or by D-SACK (RFC 3708).

use shunt_wire::{Seq, SeqRange};

use super::ack::Ack;
use crate::time::is_before;

#[derive(Default)]
pub(super) struct Undo {
    armed: bool,
    /// Spans what was sent again since arming.
    span: SeqRange,
    /// Bytes sent again that no D-SACK has reported.
    unreported: u32,
    /// The first retransmission and its timestamp, until an ACK covers it.
    first: Option<(Seq, u32)>,
}

impl Undo {
    pub fn arm(&mut self, una: Seq) {
        *self = Self {
            armed: true,
            span: SeqRange::new(una, una),
            unreported: 0,
            first: None,
        };
    }

    pub fn disarm(&mut self) {
        self.armed = false;
    }

    pub fn on_resent(&mut self, range: SeqRange, timestamp: u32) {
        if self.span.is_empty() {
            self.first = Some((range.start, timestamp));
        }
        self.span.end = self.span.end.max(range.end);
        self.unreported = self.unreported.saturating_add(range.len());
    }

    pub fn is_spurious(&mut self, ack: &Ack<'_>) -> bool {
        if !self.armed || ack.congestion_echo {
            return false;
        }
        let first = self.first.take_if(|(seq, _)| ack.acked.end > *seq);
        if first
            .zip(ack.echo)
            .is_some_and(|((_, sent), echo)| is_before(echo, sent))
        {
            return true;
        }
        ack.dsack
            .filter(|block| self.span.encloses(*block))
            .is_some_and(|block| {
                self.unreported = self.unreported.saturating_sub(block.len());
                self.unreported == 0
            })
    }
}
