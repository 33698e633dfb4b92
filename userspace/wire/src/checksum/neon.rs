//! The NEON implementation.

use std::arch::aarch64::*;

use super::vector::{self, Lanes};

#[target_feature(enable = "neon")]
pub(super) fn sum(bytes: &[u8]) -> u64 {
    // SAFETY: this function runs only where its target feature is present.
    unsafe { vector::sum::<16, uint64x2_t>(bytes) }
}

#[target_feature(enable = "neon")]
pub(super) fn copy_and_sum(dst: &mut [u8], src: &[u8]) -> u64 {
    // SAFETY: this function runs only where its target feature is present.
    unsafe { vector::copy_and_sum::<16, uint64x2_t>(dst, src) }
}

impl Lanes<16> for uint64x2_t {
    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn load(bytes: &[u8; 16]) -> Self {
        // SAFETY: the reference covers the 16 bytes read, and the load needs no alignment.
        unsafe { bytes.as_ptr().cast::<Self>().read_unaligned() }
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn store(self, bytes: &mut [u8; 16]) {
        // SAFETY: the reference covers the 16 bytes written, and the store needs no alignment.
        unsafe { bytes.as_mut_ptr().cast::<Self>().write_unaligned(self) }
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn and(self, other: Self) -> Self {
        vandq_u64(self, other)
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn wrapping_add(self, other: Self) -> Self {
        vaddq_u64(self, other)
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn upper_halves(self) -> Self {
        vshrq_n_u64::<32>(self)
    }

    #[inline]
    #[target_feature(enable = "neon")]
    unsafe fn wrapping_total(self) -> u64 {
        vaddvq_u64(self)
    }
}
