//! Finds a buffer that waits in the RX ring twice.
//!
//! When igb has run out of buffers, it can deliver its last ones again. A buffer that we gave back
//! twice could change while we read it. The first delivery is then still at the end of a long
//! backlog, so only a long backlog is searched.

use crate::Socket;

#[derive(Debug)]
pub(super) struct Repeats {
    /// For each buffer, where in the RX ring it was last seen.
    positions: Box<[u32]>,
    /// Where the last search ended.
    searched: u32,
    pub(super) is_found: bool,
}

impl Repeats {
    pub(super) fn new(buffers: u32, position: u32) -> Self {
        Self {
            positions: vec![position.wrapping_sub(1); buffers as usize].into(),
            searched: position,
            is_found: false,
        }
    }

    /// Says whether any has been found, by now, in the `waiting` descriptors from `first` on.
    #[inline]
    pub(super) fn check(&mut self, socket: &Socket, first: u32, waiting: u32) -> bool {
        waiting as usize > self.positions.len() / 2 && self.search(socket, first, waiting)
    }

    #[cold]
    fn search(&mut self, socket: &Socket, first: u32, waiting: u32) -> bool {
        let buffer_at = |offset: u32| {
            // SAFETY: only offsets below `waiting` are read, and the kernel has produced those.
            let descriptor = unsafe { socket.rx.read(first.wrapping_add(offset)) };
            (descriptor.address >> socket.options.frame_size.trailing_zeros()) as usize
        };
        let done = Some(self.searched.wrapping_sub(first)).filter(|done| *done <= waiting);
        for offset in done.unwrap_or(0)..waiting {
            let buffer = buffer_at(offset);
            if let Some(position) = self.positions.get_mut(buffer) {
                let earlier = std::mem::replace(position, first.wrapping_add(offset));
                let earlier = earlier.wrapping_sub(first);
                // Positions wrap around, so an old one can seem to be in the backlog.
                self.is_found |= earlier < offset && buffer_at(earlier) == buffer;
            }
        }
        self.searched = first.wrapping_add(waiting);
        self.is_found
    }
}
