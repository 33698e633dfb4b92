//! Asking the NIC for a frame's TCP checksum.
//!
//! Every frame asks, even one whose checksum is complete. mlx5 sends several frames as one work
//! request, and follows only the first frame's metadata for all of them.

use shunt_wire::{HeaderLayout, leave_checksum_to_nic};

use super::Transmitter;
use crate::ring::Descriptor;
use crate::sys::TxMetadata;

impl Transmitter {
    /// Whether [`commit`](Self::commit) ignores the TCP checksum that a frame has.
    #[inline(always)]
    pub fn offloads_checksums(&self) -> bool {
        self.socket.options.checksum_offload
    }

    /// For a buffer that has just left the free list. Returns its descriptor's options.
    #[inline(never)]
    pub(super) fn request_checksum(&mut self, buffer: Descriptor) -> u32 {
        let frame = self.socket.bytes_of(buffer.address, buffer.len as usize);
        // SAFETY: the buffer is in no ring yet, and `&mut self` excludes any other view of it.
        let Some(tcp_start) = leave_checksum_to_nic(unsafe { &mut *frame }) else {
            return 0;
        };
        let metadata = TxMetadata {
            flags: libc::XDP_TXMD_FLAGS_CHECKSUM.into(),
            checksum_start: tcp_start as u16,
            checksum_offset: HeaderLayout::CHECKSUM_OFFSET as u16,
            reserved: 0,
        };
        // SAFETY: as above. A frame is aligned, and has more headroom in its buffer than this takes.
        unsafe { frame.cast::<TxMetadata>().sub(1).write(metadata) };
        self.counters.checksums_offloaded += 1;
        libc::XDP_TX_METADATA
    }
}
