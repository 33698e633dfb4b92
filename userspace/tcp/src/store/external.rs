//! Memory that an API holds for its connections outside the engine.

use super::BufferPool;

/// Bytes by connection index. They are not in the TCB, because most APIs hold none.
#[derive(Default)]
pub(crate) struct ExternalBytes(Vec<u32>);

impl ExternalBytes {
    #[inline]
    pub fn get(&self, index: u32) -> usize {
        self.0.get(index as usize).map_or(0, |&held| held as usize)
    }

    #[inline]
    pub fn set(&mut self, index: u32, bytes: usize, pool: &mut BufferPool) {
        if bytes != self.get(index) {
            self.change(index as usize, bytes, pool);
        }
    }

    #[inline(never)]
    fn change(&mut self, index: usize, bytes: usize, pool: &mut BufferPool) {
        if index >= self.0.len() {
            self.0.resize(index + 1, 0);
        }
        pool.recharge(&mut self.0[index], bytes);
    }
}
