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

use std::sync::OnceLock;

/// Below this length an inlined scalar loop beats a call into vector code.
const VECTOR_THRESHOLD: usize = 64;

/// The unfolded sum of the 16-bit words of `bytes`, an odd tail padded with zero.
///
/// The result is below 2^48 for any packet. `bytes` must be shorter than 16 GiB.
#[inline(always)]
pub fn sum(bytes: &[u8]) -> u64 {
    if bytes.len() < VECTOR_THRESHOLD {
        portable::sum(bytes)
    } else {
        Implementation::best().sum(bytes)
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
        Implementation::best().copy_and_sum(dst, src)
    }
}

/// Reduces a sum to 16 bits, without complementing it. Only zero folds to zero.
#[inline]
pub fn fold(sum: u64) -> u16 {
    // Adding a value to its own rotation leaves the end-around sum in the upper half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// Whether a sum that includes its checksum field, and is not of zeros alone, is right. The
/// compiler makes this one multiplication, which is less than a [`fold`].
#[inline(always)]
pub fn is_good(sum: u64) -> bool {
    sum.is_multiple_of(0xffff)
}

/// An implementation of the sum that this CPU can run. Only [`Implementation::available`] makes one,
/// so holding it proves that its instructions were detected.
#[derive(Clone, Copy, Debug)]
pub struct Implementation {
    name: &'static str,
    sum: unsafe fn(&[u8]) -> u64,
    copy_and_sum: unsafe fn(&mut [u8], &[u8]) -> u64,
}

impl Implementation {
    const PORTABLE: Self = Self {
        name: "portable",
        sum: portable::sum_out_of_line,
        copy_and_sum: portable::copy_and_sum_out_of_line,
    };

    /// Every implementation that this CPU can run, fastest first.
    pub fn available() -> impl Iterator<Item = Implementation> {
        [
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx512f").then_some(Self {
                name: "avx512",
                sum: x86::sum_avx512,
                copy_and_sum: x86::copy_and_sum_avx512,
            }),
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx2").then_some(Self {
                name: "avx2",
                sum: x86::sum_avx2,
                copy_and_sum: x86::copy_and_sum_avx2,
            }),
            #[cfg(target_arch = "aarch64")]
            std::arch::is_aarch64_feature_detected!("neon").then_some(Self {
                name: "neon",
                sum: neon::sum,
                copy_and_sum: neon::copy_and_sum,
            }),
            Some(Self::PORTABLE),
        ]
        .into_iter()
        .flatten()
    }

    /// The implementation that [`sum`] and [`copy_and_sum`] use for all but short inputs.
    #[inline(always)]
    pub fn best() -> Implementation {
        static BEST: OnceLock<Implementation> = OnceLock::new();
        *BEST.get_or_init(|| Self::available().next().unwrap_or(Self::PORTABLE))
    }

    /// The name of the instruction set.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// [`sum`] by this implementation. Implementations agree once their sums are folded.
    #[inline(always)]
    pub fn sum(self, bytes: &[u8]) -> u64 {
        // SAFETY: the function needs only its instruction set, which was detected.
        unsafe { (self.sum)(bytes) }
    }

    /// [`copy_and_sum`] by this implementation.
    ///
    /// # Panics
    ///
    /// If the lengths differ.
    #[inline(always)]
    pub fn copy_and_sum(self, dst: &mut [u8], src: &[u8]) -> u64 {
        // SAFETY: the function needs only its instruction set, which was detected.
        unsafe { (self.copy_and_sum)(dst, src) }
    }
}
