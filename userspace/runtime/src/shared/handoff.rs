//! Frames on their way from the worker that received them to the worker that owns their flow.

use crossbeam_queue::ArrayQueue;

/// How far a frame has come, which matters while several processes serve the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    FromQueue,
    /// From the worker that has its queue.
    HandedOff,
    /// A later process, which this tag names, wants it back unless it is ours.
    AskedBy(u8),
    /// No other process is to be asked about it.
    Final,
}

/// One worker's inbox. Buffers circulate between its two rings, and one is allocated only when
/// none is free, so the memory follows the longest that the queue has been.
pub(crate) struct Inbox {
    full: ArrayQueue<(Vec<u8>, Origin)>,
    empty: ArrayQueue<Vec<u8>>,
    frame_capacity: usize,
}

impl Inbox {
    pub(crate) fn new(frames: usize, frame_capacity: usize) -> Self {
        Self {
            full: ArrayQueue::new(frames),
            empty: ArrayQueue::new(frames),
            frame_capacity,
        }
    }

    /// Copies a frame in. Says `false`, and drops it, if the owner is too far behind.
    pub(crate) fn post(&self, frame: &[u8], origin: Origin) -> bool {
        if self.full.is_full() {
            return false;
        }
        let mut buffer = self.empty.pop().unwrap_or_default();
        buffer.reserve_exact(self.frame_capacity.max(frame.len()));
        buffer.extend_from_slice(frame);
        self.full.push((buffer, origin)).is_ok()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.full.is_empty()
    }

    /// Passes up to `limit` frames to `each`, oldest first, and returns how many.
    pub(crate) fn drain(&self, limit: usize, mut each: impl FnMut(&[u8], Origin)) -> usize {
        let mut count = 0;
        while count < limit
            && let Some((mut buffer, origin)) = self.full.pop()
        {
            each(&buffer, origin);
            buffer.clear();
            // A segment that the kernel merged can be far longer than any other frame.
            buffer.shrink_to(self.frame_capacity);
            let _ = self.empty.push(buffer);
            count += 1;
        }
        count
    }
}

#[cfg(test)]
mod tests;
