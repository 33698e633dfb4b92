//! The Internet checksum (RFC 1071).
//!
//! Sums are over native-endian words, which ones'-complement addition allows (RFC 1071 §2 B):
//! store a folded sum with `to_ne_bytes`. Sums of several pieces may be added before folding,
//! provided that each piece starts at an even offset.

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", test))]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::atomic::{AtomicU8, Ordering};

/// The fastest detected [`Path`], once it is known.
static BEST: AtomicU8 = AtomicU8::new(u8::MAX);

/// Below this length an inlined scalar loop beats a call into vector code.
const VECTOR_THRESHOLD: usize = 64;

/// The unfolded sum of the 16-bit words of `bytes`, an odd tail padded with zero.
///
/// The result is below 2^48. `bytes` must be shorter than 16 GiB.
#[inline(always)]
pub fn sum(bytes: &[u8]) -> u64 {
    if bytes.len() < VECTOR_THRESHOLD {
        portable::sum(bytes)
    } else {
        Kernel::best().sum(bytes)
    }
}

/// Copies `src` to `dst` and returns its [`sum`], reading it once.
///
/// # Panics
///
/// If the lengths differ.
#[inline(always)]
pub fn copy_and_sum(dst: &mut [u8], src: &[u8]) -> u64 {
    if src.len() < VECTOR_THRESHOLD {
        portable::copy_and_sum(dst, src)
    } else {
        Kernel::best().copy_and_sum(dst, src)
    }
}

/// Reduces a sum to 16 bits, without complementing it. Only zero folds to zero.
#[inline]
pub fn fold(sum: u64) -> u16 {
    // Adding a value to its own rotation leaves the end-around sum in the upper half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// An implementation of the sum that this CPU can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(Path);

/// Private, so that holding a [`Kernel`] proves that its instructions were detected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Path {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "aarch64")]
    Neon,
    Portable,
}

impl Path {
    const FASTEST_FIRST: &[Path] = &[
        #[cfg(target_arch = "x86_64")]
        Path::Avx512,
        #[cfg(target_arch = "x86_64")]
        Path::Avx2,
        #[cfg(target_arch = "aarch64")]
        Path::Neon,
        Path::Portable,
    ];

    #[inline]
    fn is_detected(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => is_x86_feature_detected!("avx512f"),
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => is_x86_feature_detected!("avx2"),
            #[cfg(target_arch = "aarch64")]
            Path::Neon => std::arch::is_aarch64_feature_detected!("neon"),
            Path::Portable => true,
        }
    }
}

impl Kernel {
    /// Every kernel that this CPU can run, fastest first.
    #[inline]
    pub fn available() -> impl Iterator<Item = Kernel> {
        let paths = Path::FASTEST_FIRST.iter().copied();
        paths.filter(|path| path.is_detected()).map(Kernel)
    }

    /// The kernel that [`sum`] and [`copy_and_sum`] use for all but short inputs.
    #[inline]
    pub fn best() -> Kernel {
        let known = BEST.load(Ordering::Relaxed);
        let paths = Path::FASTEST_FIRST.iter();
        paths
            .copied()
            .find(|path| *path as u8 == known)
            .map_or_else(Self::detect, Kernel)
    }

    #[cold]
    fn detect() -> Kernel {
        let best = Self::available().next().unwrap_or(Kernel(Path::Portable));
        BEST.store(best.0 as u8, Ordering::Relaxed);
        best
    }

    /// The name of the instruction set.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => "avx2",
            #[cfg(target_arch = "aarch64")]
            Path::Neon => "neon",
            Path::Portable => "portable",
        }
    }

    /// [`sum`] by this kernel. Kernels agree once their sums are folded.
    #[inline(always)]
    pub fn sum(self, bytes: &[u8]) -> u64 {
        match self.0 {
            // SAFETY: this kernel exists only if AVX-512F was detected.
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => unsafe { x86::sum_avx512(bytes) },
            // SAFETY: this kernel exists only if AVX2 was detected.
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => unsafe { x86::sum_avx2(bytes) },
            // SAFETY: this kernel exists only if NEON was detected.
            #[cfg(target_arch = "aarch64")]
            Path::Neon => unsafe { neon::sum(bytes) },
            Path::Portable => portable::sum_out_of_line(bytes),
        }
    }

    /// [`copy_and_sum`] by this kernel.
    ///
    /// # Panics
    ///
    /// If the lengths differ.
    #[inline(always)]
    pub fn copy_and_sum(self, dst: &mut [u8], src: &[u8]) -> u64 {
        match self.0 {
            // SAFETY: this kernel exists only if AVX-512F was detected.
            #[cfg(target_arch = "x86_64")]
            Path::Avx512 => unsafe { x86::copy_and_sum_avx512(dst, src) },
            // SAFETY: this kernel exists only if AVX2 was detected.
            #[cfg(target_arch = "x86_64")]
            Path::Avx2 => unsafe { x86::copy_and_sum_avx2(dst, src) },
            // SAFETY: this kernel exists only if NEON was detected.
            #[cfg(target_arch = "aarch64")]
            Path::Neon => unsafe { neon::copy_and_sum(dst, src) },
            Path::Portable => {
                dst.copy_from_slice(src);
                portable::sum_out_of_line(src)
            }
        }
    }
}
