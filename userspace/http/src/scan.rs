//! Finds the end of a run of bytes, sixteen at a time.

mod block;
#[cfg(test)]
mod tests;

use block::WIDTH;

/// A set of bytes. Those in its few `usual` ranges are passed a block at a time, the others singly.
pub(crate) struct Class {
    usual: &'static [(u8, u8)],
    members: [bool; 256],
}

impl Class {
    /// Each range has its first and last byte, and lies within ASCII.
    pub(crate) const fn new(usual: &'static [(u8, u8)]) -> Self {
        let mut class = Self {
            usual,
            members: [false; 256],
        };
        let mut ranges = usual;
        while let [(first, last), rest @ ..] = ranges {
            assert!(*first > 0 && *first <= *last && last.is_ascii());
            class = class.and_range(*first, *last);
            ranges = rest;
        }
        class
    }

    pub(crate) const fn and(mut self, mut bytes: &[u8]) -> Self {
        while let [first, rest @ ..] = bytes {
            self.members[*first as usize] = true;
            bytes = rest;
        }
        self
    }

    pub(crate) const fn and_range(mut self, first: u8, last: u8) -> Self {
        let mut byte = first as usize;
        while byte <= last as usize {
            self.members[byte] = true;
            byte += 1;
        }
        self
    }

    /// Where the first byte from `at` on stands that is not in the class, or the end of `bytes`.
    #[inline(always)]
    pub(crate) fn end_of_run(&self, bytes: &[u8], mut at: usize) -> usize {
        loop {
            at = self.end_of_usual_run(bytes, at);
            match bytes.get(at) {
                Some(&byte) if self.members[usize::from(byte)] => at += 1,
                _ => return at,
            }
        }
    }

    /// Stops at or before the end of the run, and at it if all of the run's bytes are usual.
    #[inline(always)]
    pub(crate) fn end_of_usual_run(&self, bytes: &[u8], mut at: usize) -> usize {
        let Some(last_start) = bytes.len().checked_sub(WIDTH) else {
            return at;
        };
        let non_members = |start: usize| {
            debug_assert!(start <= last_start);
            #[expect(unsafe_code, reason = "checking again makes the loop a third longer")]
            // SAFETY: both callers keep `start` at or before the start of the last sixteen bytes.
            let block = unsafe { &*bytes.as_ptr().add(start).cast::<[u8; WIDTH]>() };
            block::non_members(block, self.usual)
        };
        while at <= last_start {
            match non_members(at) {
                0 => at += WIDTH,
                found => return at + found.trailing_zeros() as usize,
            }
        }
        // The last block overlaps what has been passed. The end counts as a non-member.
        let found = (non_members(last_start) | 1 << WIDTH) >> (at - last_start);
        at + found.trailing_zeros() as usize
    }

    /// Splits `bytes` before the first that is not in the class.
    #[inline(always)]
    pub(crate) fn split<'a>(&self, bytes: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        bytes.split_at(self.end_of_run(bytes, 0))
    }

    #[inline(always)]
    pub(crate) fn covers(&self, bytes: &[u8]) -> bool {
        self.end_of_run(bytes, 0) == bytes.len()
    }
}
