//! Hints to the CPU and the kernel about memory. None changes what a program computes.

/// Asks the CPU to start loading the cache lines of `value`.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    prefetch_start::<T, { usize::MAX }>(value);
}

/// The same for no more than its first `BYTES`.
#[inline(always)]
pub fn prefetch_start<T, const BYTES: usize>(value: &T) {
    const LINE: usize = 64;
    for offset in (0..size_of::<T>().min(BYTES)).step_by(LINE) {
        prefetch_line(std::ptr::from_ref(value).cast::<u8>().wrapping_add(offset));
    }
}

#[inline(always)]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither faults nor changes memory, flags or the stack.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Asks for huge pages behind a large table, which spares a lookup its TLB miss. The start is
/// left out, so that a table that stays nearly empty stays small.
pub fn prefer_huge_pages<T>(table: &[T]) {
    const HUGE_PAGE: usize = 2 << 20;
    let range = table.as_ptr_range();
    let start = (range.start.addr() + HUGE_PAGE / 2).next_multiple_of(HUGE_PAGE);
    let len = range.end.addr().saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        let start = range.start.with_addr(start).cast_mut().cast();
        // SAFETY: the pages lie within `table`, and this advice leaves their contents alone.
        // A kernel without huge pages refuses it, which does no harm.
        unsafe { libc::madvise(start, len, libc::MADV_HUGEPAGE) };
    }
}
