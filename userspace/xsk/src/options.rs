//! How a queue is set up, and what follows from that.

use serde::{Deserialize, Serialize};

/// The kernel keeps this much of every buffer for XDP programs.
const HEADROOM: u32 = 256;
const HUGE_PAGE: usize = 2 << 20;
/// An Ethernet header with a VLAN tag.
pub const LINK_OVERHEAD: usize = 18;
/// Drivers fit little more than this in a page, beside their own data.
pub const LARGEST_SINGLE_BUFFER_MTU: u32 = 3000;
/// The kernel allows a frame 18 buffers, of which a sender may fill one fewer.
const MOST_BUFFERS: usize = 17;

/// Whether the kernel copies frames or the NIC reaches them directly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CopyMode {
    Copy,
    ZeroCopy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    pub mode: CopyMode,
    /// The size of a buffer: 2048 or 4096.
    pub frame_size: u32,
    pub receive_frames: u32,
    pub transmit_frames: u32,
    /// The longest frame that is sent, if one may span several buffers.
    pub jumbo: Option<usize>,
    /// Received frames may be segments that the kernel has merged, of up to 64 KiB.
    pub merged: bool,
    pub huge_pages: bool,
    /// The worker runs the driver itself, in place of interrupts.
    pub busy_poll: bool,
    /// A kick for receiving runs the driver too, as some drivers' own wake-up misses that side.
    pub kick_runs_driver: bool,
    /// The NIC computes the TCP checksums of the frames that are sent. Not with jumbo frames.
    #[serde(default)]
    pub checksum_offload: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            mode: CopyMode::Copy,
            frame_size: 2048,
            receive_frames: 8192,
            transmit_frames: 2048,
            jumbo: None,
            merged: false,
            huge_pages: false,
            busy_poll: false,
            kick_runs_driver: false,
            checksum_offload: false,
        }
    }
}

impl Options {
    /// The defaults, with buffers of `frame_size` or of the size that suits the MTU.
    pub fn for_mtu(mtu: u32, frame_size: Option<u32>) -> Self {
        let (mut options, longest) = (Self::default(), mtu as usize + LINK_OVERHEAD);
        let suitable = if longest > options.buffer_capacity() {
            4096
        } else {
            2048
        };
        options.frame_size = frame_size.unwrap_or(suitable);
        if longest > options.buffer_capacity() || mtu > LARGEST_SINGLE_BUFFER_MTU {
            options.jumbo = Some(longest.min(MOST_BUFFERS * options.buffer_capacity()));
        }
        options
    }

    /// Whether frames can span several buffers, which takes Linux 6.6 and an `xdp.frags` program.
    pub fn is_multi_buffer(&self) -> bool {
        self.jumbo.is_some() || self.merged
    }

    pub fn buffer_capacity(&self) -> usize {
        self.frame_size.saturating_sub(HEADROOM) as usize
    }

    /// The longest Ethernet frame that can be sent.
    pub fn frame_capacity(&self) -> usize {
        self.jumbo.unwrap_or(self.buffer_capacity())
    }

    /// Where a frame's bytes begin in the UMEM. The receive frames come first.
    pub(crate) fn address_of(&self, frame: u32) -> u64 {
        u64::from(frame) * u64::from(self.frame_size) + u64::from(HEADROOM)
    }

    pub(crate) fn mapped_bytes(&self) -> usize {
        let unit = if self.huge_pages { HUGE_PAGE } else { 4096 };
        (self.locked_bytes() as usize).next_multiple_of(unit)
    }

    /// The memory that one queue locks.
    pub fn locked_bytes(&self) -> u64 {
        (u64::from(self.receive_frames) + u64::from(self.transmit_frames))
            * u64::from(self.frame_size)
    }
}
