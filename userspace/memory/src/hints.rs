//! Hints to the CPU and the kernel about memory. None changes what a program computes.

use std::ops::Range;

const LINE: usize = 64;
pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// Asks the CPU to start loading the cache lines of `value`.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    prefetch_part(value, 0..size_of::<T>());
}

/// The same for some of its bytes, if `value` begins a cache line.
#[inline(always)]
pub fn prefetch_part<T>(value: &T, bytes: Range<usize>) {
    for line in bytes.start / LINE..bytes.end.div_ceil(LINE) {
        prefetch_line(
            std::ptr::from_ref(value)
                .cast::<u8>()
                .wrapping_add(line * LINE),
        );
    }
}

/// The same for a line's worth of its first bytes, which may lie in two cache lines.
#[inline(always)]
pub fn prefetch_start<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    prefetch_line(start);
    prefetch_line(start.wrapping_add(size_of::<T>().clamp(1, LINE) - 1));
}

/// The same for `LINES` cache lines at any address.
#[inline(always)]
pub fn prefetch_lines<const LINES: usize>(start: *const u8) {
    (0..LINES).for_each(|line| prefetch_line(start.wrapping_add(line * LINE)));
}

/// Asks for `LINES` cache lines in order to write to them. A store to a line that another core or
/// a device has read must otherwise wait for it, and holds up the stores behind it.
#[inline(always)]
pub fn prefetch_for_write<const LINES: usize>(start: *const u8) {
    for address in (0..LINES).map(|line| start.wrapping_add(line * LINE)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch neither faults nor changes memory, flags or the stack. An x86-64 CPU
        // that lacks this one ignores it.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
        }
        #[cfg(target_arch = "aarch64")]
        // SAFETY: a prefetch neither faults nor changes memory, flags or the stack.
        unsafe {
            std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
        }
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let _ = address;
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
    let range = table.as_ptr_range();
    let start = (range.start.addr() + HUGE_PAGE / 2).next_multiple_of(HUGE_PAGE);
    let len = range.end.addr().saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        advise_huge_pages(range.start.with_addr(start).cast(), len);
    }
}

pub(crate) fn advise_huge_pages(start: *const u8, len: usize) {
    // SAFETY: this advice leaves the contents of memory alone. A kernel without huge pages
    // refuses it, which does no harm.
    unsafe { libc::madvise(start.cast_mut().cast(), len, libc::MADV_HUGEPAGE) };
}
