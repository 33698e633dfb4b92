//! Loss detection for a peer without SACK: NewReno (RFC 6582 §3.2).

use shunt_wire::Seq;

use super::ack::Ack;

/// DupThresh.
pub(super) const THRESHOLD: u32 = 3;

/// Each duplicate ACK stands for one segment that has left the network.
#[derive(Default)]
pub(super) struct DuplicateAcks {
    count: u32,
    bytes: u32,
    /// After a timeout, duplicates up to here may be echoes of our own retransmissions.
    ignore_through: Option<Seq>,
}

impl DuplicateAcks {
    #[inline]
    pub fn bytes(&self) -> u32 {
        self.bytes
    }

    pub fn is_clean(&self) -> bool {
        self.count == 0 && self.bytes == 0 && self.ignore_through.is_none()
    }

    pub fn clear(&mut self) {
        (self.count, self.bytes) = (0, 0);
    }

    pub fn on_timeout(&mut self, nxt: Seq) {
        *self = Self {
            ignore_through: Some(nxt),
            ..Self::default()
        };
    }

    /// Call on every ACK, with or without SACK.
    pub fn forget_timeout_before(&mut self, una: Seq) {
        self.ignore_through.take_if(|end| *end < una);
    }

    /// Returns an estimate of the bytes newly delivered.
    pub fn on_ack(&mut self, ack: &Ack<'_>, recovering: bool, mss: u32) -> u32 {
        let (before, acked) = (self.bytes, ack.acked.len());
        if acked > 0 {
            self.count = 0;
            self.bytes = if recovering {
                before.saturating_sub(acked.saturating_sub(mss))
            } else {
                0
            };
        } else if ack.is_duplicate && !ack.outstanding().is_empty() {
            self.count = self.count.saturating_add(1);
            self.bytes += mss;
        }
        // The first segment has not arrived, however many duplicates a peer makes up.
        self.bytes = self.bytes.min(ack.outstanding().len().saturating_sub(mss));
        (acked + self.bytes).saturating_sub(before)
    }

    /// True on the third duplicate, and on a partial ACK during recovery.
    pub fn is_head_lost(&self, ack: &Ack<'_>, recovering: bool) -> bool {
        if recovering {
            return !ack.acked.is_empty();
        }
        ack.is_duplicate && self.count == THRESHOLD && self.ignore_through.is_none()
    }
}
