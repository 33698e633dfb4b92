//! Where in its buffer a short frame begins.
//!
//! Buffers are a power of two apart, so frames at one offset all compete for a few of the cache's
//! sets. In zero-copy mode each buffer has its own offset for short frames. The free list holds
//! those addresses.

use super::Transmitter;
use crate::{CopyMode, Options};

/// Eight offsets, two cache lines apart.
const OFFSETS: u64 = 0x380;
/// Fits in the smallest buffer at the largest offset.
pub(super) const SHORT_FRAME: usize = 896;

#[derive(Clone, Copy, Debug)]
pub(super) struct Staggering {
    buffer_mask: u64,
    headroom: u64,
    /// [`OFFSETS`] or zero.
    offset_mask: u64,
}

impl Staggering {
    pub(super) fn new(options: &Options) -> Self {
        let is_on = options.mode == CopyMode::ZeroCopy && options.jumbo.is_none();
        Self {
            buffer_mask: !(u64::from(options.frame_size) - 1),
            headroom: options.address_of(0),
            offset_mask: if is_on { OFFSETS } else { 0 },
        }
    }

    /// Where a frame of any length begins, in the buffer that has this address.
    #[inline(always)]
    pub(super) fn long(self, address: u64) -> u64 {
        address & self.buffer_mask | self.headroom
    }

    /// The offset follows from the number of the buffer's page.
    #[inline(always)]
    pub(super) fn short(self, address: u64) -> u64 {
        self.long(address) + (address >> 5 & self.offset_mask)
    }
}

impl Transmitter {
    /// For a hand-over to release 0.1.0, which knows a buffer only by its first offset. Says
    /// whether the last frame at another offset has left.
    pub fn stop_staggering(&mut self) -> bool {
        self.staggering.offset_mask = 0;
        let staggering = self.staggering;
        (self.free.iter_mut()).for_each(|address| *address = staggering.long(*address));
        self.reclaim();
        (self.entries(self.reclaimed, self.staged))
            .all(|it| it.address == staggering.long(it.address))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{MemoryNic, serve_memory_link};

    fn transmitter(nic: &MemoryNic) -> Transmitter {
        // SAFETY: each test uses only its latest transmitter.
        unsafe { serve_memory_link(nic.file()) }.unwrap().1
    }

    /// Fills all of each room, which must not reach another frame. Returns how many there were.
    fn send(transmitter: &mut Transmitter, numbers: std::ops::Range<usize>) -> usize {
        let send_one = |number: usize| {
            let len = [60, 61, SHORT_FRAME, SHORT_FRAME + 1, 1792][number % 5];
            transmitter.frame_for(len)?.fill(number as u8);
            transmitter.commit(len);
            Some(())
        };
        let sent = numbers.map_while(send_one).count();
        transmitter.flush().unwrap();
        sent
    }

    /// Returns the frames' offsets in their buffers.
    fn complete(nic: &mut MemoryNic) -> BTreeSet<usize> {
        let (mut offsets, mut number) = (BTreeSet::new(), 0);
        nic.transmit(|frame| {
            assert!(frame.iter().all(|byte| *byte == number as u8), "{number}");
            let offset = frame.as_ptr().addr() % 2048;
            assert!(offset + frame.len() <= 2048);
            offsets.insert(offset);
            number += 1;
        });
        offsets
    }

    #[test]
    fn short_frames_are_spread_and_a_new_transmitter_knows_their_buffers() {
        let (mut nic, all) = (
            MemoryNic::new().unwrap(),
            Options::default().transmit_frames,
        );
        assert_eq!(send(&mut transmitter(&nic), 0..100), 100);
        let mut second = transmitter(&nic);
        assert_eq!(send(&mut second, 100..9999), all as usize - 100);
        for _ in 0..2 {
            assert_eq!(complete(&mut nic).len(), 8);
            assert_eq!(send(&mut second, 0..9999), all as usize);
        }
    }

    #[test]
    fn staggering_has_stopped_only_when_its_last_frame_has_left() {
        let mut nic = MemoryNic::new().unwrap();
        let mut transmitter = transmitter(&nic);
        send(&mut transmitter, 0..100);
        assert!(!transmitter.stop_staggering());
        complete(&mut nic);
        send(&mut transmitter, 0..9999);
        assert!(transmitter.stop_staggering());
        assert_eq!(complete(&mut nic), [256].into());
    }
}
