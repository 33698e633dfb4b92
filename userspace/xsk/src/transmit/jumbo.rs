//! Frames that span several buffers: written whole, then copied out piece by piece.

use super::Transmitter;
use crate::Options;
use crate::ring::Descriptor;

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
        let Some(jumbo) = self.jumbo.take() else {
            return;
        };
        let pieces = jumbo.room[..len.min(jumbo.room.len())].chunks(jumbo.piece);
        if pieces.len() <= self.free.len() {
            for (to_follow, piece) in (0..pieces.len()).rev().zip(pieces) {
                let Some(address) = self.free.pop() else {
                    break;
                };
                // SAFETY: a free buffer is in no ring, and `&mut self` excludes any other view of it.
                unsafe { &mut *self.socket.bytes_of(address, piece.len()) }.copy_from_slice(piece);
                self.stage(Descriptor {
                    address,
                    len: piece.len() as u32,
                    options: libc::XDP_PKT_CONTD * u32::from(to_follow > 0),
                });
            }
            self.counters.frames += 1;
            self.counters.bytes += len as u64;
        }
        self.jumbo = Some(jumbo);
    }

    /// Shows `each` the frames that the next [`flush`](Self::flush) will send.
    pub fn show_staged(&self, mut each: impl FnMut(&[u8])) {
        let mut frame = Vec::new();
        for buffer in self.entries(self.submitted, self.staged) {
            let bytes = self.socket.bytes_of(buffer.address, buffer.len as usize);
            // SAFETY: the kernel has not seen a staged buffer, and only `&mut self` can write to it.
            frame.extend_from_slice(unsafe { &*bytes });
            if !buffer.is_continued() {
                each(&frame);
                frame.clear();
            }
        }
    }
}
