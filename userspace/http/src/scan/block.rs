//! The vector instructions. Both processors have them in every model, so nothing is detected.

#![allow(unsafe_code)]

pub(super) const WIDTH: usize = 16;

/// Bit i is set if byte i is in none of `ranges`, which lie within ASCII and leave NUL out.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub(super) fn non_members(block: &[u8; WIDTH], ranges: &[(u8, u8)]) -> u32 {
    use std::arch::x86_64::*;

    // SAFETY: SSE2 is part of x86-64, and the load reads the sixteen bytes of `block` at any alignment.
    unsafe {
        let bytes = _mm_loadu_si128(block.as_ptr().cast());
        let mut outside = _mm_set1_epi8(-1);
        for &(first, last) in ranges {
            outside = if first == last {
                _mm_andnot_si128(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(first as i8)), outside)
            } else {
                // Comparisons are signed, so the range is moved to the least values.
                let moved = _mm_add_epi8(bytes, _mm_set1_epi8((0x80 - first) as i8));
                let greatest = _mm_set1_epi8((0x80 + (last - first)) as i8);
                _mm_and_si128(_mm_cmpgt_epi8(moved, greatest), outside)
            };
        }
        _mm_movemask_epi8(outside) as u32
    }
}

/// Bit i is set if byte i is in none of `ranges`.
#[cfg(target_arch = "aarch64")]
#[inline(always)]
pub(super) fn non_members(block: &[u8; WIDTH], ranges: &[(u8, u8)]) -> u32 {
    use std::arch::aarch64::*;

    const BITS: [u8; WIDTH] = [1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];
    // SAFETY: Linux on AArch64 has NEON, and each load reads an array of sixteen bytes.
    unsafe {
        let bytes = vld1q_u8(block.as_ptr());
        let mut outside = vld1q_u8(BITS.as_ptr());
        for &(first, last) in ranges {
            let moved = vsubq_u8(bytes, vdupq_n_u8(first));
            outside = vandq_u8(vcgtq_u8(moved, vdupq_n_u8(last - first)), outside);
        }
        u32::from(vaddv_u8(vget_low_u8(outside))) | u32::from(vaddv_u8(vget_high_u8(outside))) << 8
    }
}

/// Bit i is set if byte i is in none of `ranges`.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(super) fn non_members(block: &[u8; WIDTH], ranges: &[(u8, u8)]) -> u32 {
    let inside = |byte| {
        ranges
            .iter()
            .any(|(first, last)| (first..=last).contains(&byte))
    };
    (block.iter().rev()).fold(0, |bits, byte| bits << 1 | u32::from(!inside(byte)))
}
