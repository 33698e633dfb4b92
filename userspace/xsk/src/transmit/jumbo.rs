//! Frames that span several buffers: written whole, then copied out piece by piece.

use super::Transmitter;
use crate::Options;

/// XDP_PKT_CONTD: the frame goes on in the next descriptor.
const CONTINUED: u32 = 1;

#[derive(Debug)]
pub(super) struct Jumbo {
    room: Box<[u8]>,
    piece: usize,
}

impl Jumbo {
    pub(super) fn new(options: &Options) -> Option<Self> {
        options.jumbo.map(|longest| Self {
            room: vec![0; longest].into(),
            piece: options.buffer_capacity(),
        })
    }
}

impl Transmitter {
    #[inline(never)]
    pub(super) fn jumbo_frame(&mut self) -> Option<&mut [u8]> {
        let jumbo = self.jumbo.as_ref()?;
        let pieces = jumbo.room.len().div_ceil(jumbo.piece);
        if self.free.len() < pieces {
            self.reclaim();
        }
        if self.free.len() < pieces {
            self.counters.starved += 1;
            return None;
        }
        Some(&mut self.jumbo.as_mut()?.room)
    }

    #[inline(never)]
    pub(super) fn commit_jumbo(&mut self, len: usize) {
        let Some(Jumbo { room, piece }) = &self.jumbo else {
            return;
        };
        let pieces = room[..len.min(room.len())].chunks(*piece);
        let Some(first) = self.free.len().checked_sub(pieces.len()) else {
            return;
        };
        let buffers = self.free.drain(first..);
        for ((to_follow, piece), mut descriptor) in (0..pieces.len()).rev().zip(pieces).zip(buffers)
        {
            // SAFETY: a free buffer is in no ring, and `&mut self` excludes any other view of it.
            let mut data = unsafe { self.umem.data_mut(&mut descriptor) };
            data.cursor().set_pos(piece.len());
            data.contents_mut().copy_from_slice(piece);
            descriptor.set_options(if to_follow > 0 { CONTINUED } else { 0 });
            self.staged.push(descriptor);
        }
        self.counters.frames += 1;
        self.counters.bytes += len as u64;
    }

    /// Shows `each` the frames that the next [`flush`](Self::flush) will send.
    pub fn show_staged(&self, mut each: impl FnMut(&[u8])) {
        let mut frame = Vec::new();
        for descriptor in &self.staged {
            // SAFETY: a staged buffer is in no ring, and only `&mut self` can write to it.
            frame.extend_from_slice(unsafe { self.umem.data(descriptor) }.contents());
            if !descriptor.has_more_frames() {
                each(&frame);
                frame.clear();
            }
        }
    }
}
