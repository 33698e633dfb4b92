//! Memory that connections borrow while they are busy.

pub(super) const MIN_BUFFER: usize = 256;
/// Larger buffers may take only three quarters of the budget, so that bulk transfers and
/// stalled peers cannot keep a request from being answered.
const SMALL_BUFFER: usize = 4096;
/// Free buffers beyond this, or beyond an eighth of the budget, go back to the allocator.
const MAX_CACHED_BYTES: usize = 32 << 20;
const MAX_FREE: usize = 16 << 10;

/// Byte buffers in powers of two, under a budget.
pub(crate) struct BufferPool {
    free: [Vec<Box<[u8]>>; usize::BITS as usize],
    cached: usize,
    in_use: usize,
    budget: usize,
}

impl BufferPool {
    pub fn new(budget: usize) -> Self {
        Self {
            free: std::array::from_fn(|_| Vec::new()),
            cached: 0,
            in_use: 0,
            budget,
        }
    }

    pub fn in_use(&self) -> usize {
        self.in_use
    }

    /// Whether windows may still grow, and data beyond a gap may still take new memory.
    #[inline]
    pub fn is_under_half_budget(&self) -> bool {
        self.in_use <= self.budget / 2
    }

    /// Whether any buffer for `len` bytes would be granted: a quick test that errs towards no.
    #[inline]
    pub fn surely_grants(&self, len: usize) -> bool {
        self.in_use + 2 * len + MIN_BUFFER <= self.budget / 2
    }

    /// Whether a buffer of `size` bytes may replace one of size `held`.
    #[inline]
    pub fn allows(&self, held: usize, size: usize) -> bool {
        let limit = if size <= SMALL_BUFFER {
            self.budget
        } else {
            self.budget / 4 * 3
        };
        (self.in_use - held).saturating_add(size) <= limit
    }

    /// The largest buffer, up to one for `wanted` bytes, that may replace one of size `held`.
    #[inline(never)]
    pub fn largest_allowed(&self, held: usize, wanted: usize) -> usize {
        let mut size = wanted.next_power_of_two().max(MIN_BUFFER);
        while size > held && size >= MIN_BUFFER {
            if self.allows(held, size) {
                return size;
            }
            size /= 2;
        }
        held
    }

    /// A buffer of a size that [`Self::largest_allowed`] gave. It holds stale bytes.
    pub fn take(&mut self, size: usize) -> Box<[u8]> {
        self.in_use += size;
        let cached = self.free[size.ilog2() as usize].pop();
        cached
            .inspect(|_| self.cached -= size)
            .unwrap_or_else(|| vec![0; size].into())
    }

    /// Counts a buffer that is not the pool's against the budget, until [`Self::refund`].
    pub fn charge(&mut self, size: usize) {
        self.in_use += size;
    }

    pub fn refund(&mut self, size: usize) {
        self.in_use -= size;
    }

    /// Changes what is `charged` for something to `size`.
    #[inline]
    pub fn recharge(&mut self, charged: &mut u32, size: usize) {
        let size = u32::try_from(size).unwrap_or(u32::MAX);
        self.refund(std::mem::replace(charged, size) as usize);
        self.charge(size as usize);
    }

    #[inline(never)]
    pub fn give(&mut self, buffer: Box<[u8]>) {
        let size = buffer.len();
        self.in_use -= size;
        if size > 0 && self.cached + size <= MAX_CACHED_BYTES.min(self.budget / 8) {
            self.cached += size;
            self.free[size.ilog2() as usize].push(buffer);
        }
    }
}

/// Boxes that are kept for the next connection, already reset.
#[derive(Default)]
pub(crate) struct FreeList<T>(Vec<Box<T>>);

impl<T: Default> FreeList<T> {
    pub fn take(&mut self) -> Box<T> {
        self.0.pop().unwrap_or_default()
    }

    pub fn give(&mut self, spare: Box<T>) {
        if self.0.len() < MAX_FREE {
            self.0.push(spare);
        }
    }
}
