//! The AVX2 and AVX-512 implementations.

use std::arch::x86_64::*;

use super::vector::{self, Lanes};

#[target_feature(enable = "avx2")]
pub(super) fn sum_avx2(bytes: &[u8]) -> u64 {
    // SAFETY: this function runs only where its target feature is present.
    unsafe { vector::sum::<32, __m256i>(bytes) }
}

#[target_feature(enable = "avx2")]
pub(super) fn copy_and_sum_avx2(dst: &mut [u8], src: &[u8]) -> u64 {
    // SAFETY: this function runs only where its target feature is present.
    unsafe { vector::copy_and_sum::<32, __m256i>(dst, src) }
}

impl Lanes<32> for __m256i {
    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn load(bytes: &[u8; 32]) -> Self {
        // SAFETY: the reference covers the 32 bytes read, and the load needs no alignment.
        unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn store(self, bytes: &mut [u8; 32]) {
        // SAFETY: the reference covers the 32 bytes written, and the store needs no alignment.
        unsafe { _mm256_storeu_si256(bytes.as_mut_ptr().cast(), self) }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn and(self, other: Self) -> Self {
        _mm256_and_si256(self, other)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn wrapping_add(self, other: Self) -> Self {
        _mm256_add_epi64(self, other)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn upper_halves(self) -> Self {
        _mm256_srli_epi64::<32>(self)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn wrapping_total(self) -> u64 {
        let pair = _mm_add_epi64(
            _mm256_castsi256_si128(self),
            _mm256_extracti128_si256::<1>(self),
        );
        _mm_cvtsi128_si64(_mm_add_epi64(pair, _mm_unpackhi_epi64(pair, pair))) as u64
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    unsafe fn total_of_halves(whole: Self, upper: Self) -> u64 {
        let lower = _mm256_sub_epi64(whole, _mm256_slli_epi64::<32>(upper));
        // SAFETY: this function runs only where its target feature is present.
        unsafe { _mm256_add_epi64(lower, upper).wrapping_total() }
    }
}

#[target_feature(enable = "avx512f")]
pub(super) fn sum_avx512(bytes: &[u8]) -> u64 {
    // SAFETY: this function runs only where its target feature is present.
    unsafe { vector::sum::<64, __m512i>(bytes) }
}

#[target_feature(enable = "avx512f")]
pub(super) fn copy_and_sum_avx512(dst: &mut [u8], src: &[u8]) -> u64 {
    // SAFETY: this function runs only where its target feature is present.
    unsafe { vector::copy_and_sum::<64, __m512i>(dst, src) }
}

impl Lanes<64> for __m512i {
    #[inline]
    #[target_feature(enable = "avx512f")]
    unsafe fn load(bytes: &[u8; 64]) -> Self {
        // SAFETY: the reference covers the 64 bytes read, and the load needs no alignment.
        unsafe { _mm512_loadu_si512(bytes.as_ptr().cast()) }
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    unsafe fn store(self, bytes: &mut [u8; 64]) {
        // SAFETY: the reference covers the 64 bytes written, and the store needs no alignment.
        unsafe { _mm512_storeu_si512(bytes.as_mut_ptr().cast(), self) }
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    unsafe fn and(self, other: Self) -> Self {
        _mm512_and_si512(self, other)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    unsafe fn wrapping_add(self, other: Self) -> Self {
        _mm512_add_epi64(self, other)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    unsafe fn upper_halves(self) -> Self {
        _mm512_srli_epi64::<32>(self)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    unsafe fn wrapping_total(self) -> u64 {
        _mm512_reduce_add_epi64(self) as u64
    }
}
