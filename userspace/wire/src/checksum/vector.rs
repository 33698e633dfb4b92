//! The algorithm that all vector kernels share.
//!
//! Vectors have no carry flag. So each 64-bit lane keeps a wrapping sum of its words and an exact
//! sum of their upper halves, from which the exact sum of the lower halves follows. That is three
//! operations a vector, with nothing to fold inside the loop.

use super::portable;

/// A vector of 64-bit lanes that is `N` bytes wide.
///
/// # Safety
///
/// Every method requires that the CPU has the implementor's instruction set.
pub(super) trait Lanes<const N: usize>: Copy {
    unsafe fn load(bytes: &[u8; N]) -> Self;
    unsafe fn and(self, other: Self) -> Self;
    unsafe fn wrapping_add(self, other: Self) -> Self;
    unsafe fn upper_halves(self) -> Self;
    unsafe fn wrapping_total(self) -> u64;
}

const WIDEST: usize = 64;

/// Zeros, then ones: a window over the boundary keeps the last bytes of a vector.
static TAIL_MASKS: [[u8; WIDEST]; 2] = [[0; WIDEST], [0xff; WIDEST]];

#[inline(always)]
fn mask_keeping_last<const N: usize>(count: usize) -> &'static [u8; N] {
    let window = &TAIL_MASKS.as_flattened()[WIDEST - N + count..];
    window.first_chunk().expect("count is at most N")
}

/// Sums `bytes`, showing `visit` each whole vector and its index.
///
/// # Safety
///
/// The CPU must have the instruction set of `V`.
#[inline(always)]
unsafe fn sum_visiting<const N: usize, V: Lanes<N>>(
    bytes: &[u8],
    mut visit: impl FnMut(usize, &[u8; N]),
) -> u64 {
    // With the odd byte set aside, the overlapping last vector starts on a word boundary.
    let even = &bytes[..bytes.len() & !1];
    let last = even.last_chunk::<N>().expect("callers check the length");
    let (vectors, _) = bytes.as_chunks::<N>();
    // SAFETY: the caller guarantees the instruction set, which is all that `Lanes` requires.
    let (whole, upper) = unsafe {
        let mut whole = V::load(last).and(V::load(mask_keeping_last(even.len() % N)));
        let mut upper = whole.upper_halves();
        for (index, bytes) in vectors.iter().enumerate() {
            let vector = V::load(bytes);
            visit(index, bytes);
            whole = whole.wrapping_add(vector);
            upper = upper.wrapping_add(vector.upper_halves());
        }
        (whole.wrapping_total(), upper.wrapping_total())
    };
    let lower = whole.wrapping_sub(upper << 32);
    portable::narrow(lower + upper) + portable::odd_byte(bytes)
}

/// # Safety
///
/// The CPU must have the instruction set of `V`.
#[inline(always)]
pub(super) unsafe fn sum<const N: usize, V: Lanes<N>>(bytes: &[u8]) -> u64 {
    if bytes.len() < N {
        return portable::sum_out_of_line(bytes);
    }
    // SAFETY: the caller guarantees the instruction set.
    unsafe { sum_visiting::<N, V>(bytes, |_, _| ()) }
}

/// # Safety
///
/// The CPU must have the instruction set of `V`.
#[inline(always)]
pub(super) unsafe fn copy_and_sum<const N: usize, V: Lanes<N>>(dst: &mut [u8], src: &[u8]) -> u64 {
    assert!(dst.len() == src.len(), "lengths differ");
    let (Some(dst_last), Some(src_last)) = (dst.last_chunk_mut::<N>(), src.last_chunk::<N>())
    else {
        return portable::copy_and_sum(dst, src);
    };
    *dst_last = *src_last;
    let (targets, _) = dst[..src.len()].as_chunks_mut::<N>();
    // SAFETY: the caller guarantees the instruction set.
    unsafe { sum_visiting::<N, V>(src, |index, vector| targets[index] = *vector) }
}
