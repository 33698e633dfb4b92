//! The algorithm that all vector implementations share.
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
    unsafe fn store(self, bytes: &mut [u8; N]);
    unsafe fn and(self, other: Self) -> Self;
    unsafe fn wrapping_add(self, other: Self) -> Self;
    unsafe fn upper_halves(self) -> Self;
    unsafe fn wrapping_total(self) -> u64;

    /// The sum of all half words, from the lanes' sums of their words and of their upper halves.
    #[inline(always)]
    unsafe fn total_of_halves(whole: Self, upper: Self) -> u64 {
        // SAFETY: the caller guarantees the instruction set.
        let (whole, upper) = unsafe { (whole.wrapping_total(), upper.wrapping_total()) };
        whole.wrapping_sub(upper << 32) + upper
    }
}

const WIDEST: usize = 64;

/// Zeros, then ones: a window over the boundary keeps the last bytes of a vector.
static TAIL_MASKS: [[u8; WIDEST]; 2] = [[0; WIDEST], [0xff; WIDEST]];

#[inline(always)]
fn mask_keeping_last<const N: usize>(count: usize) -> &'static [u8; N] {
    let window = &TAIL_MASKS.as_flattened()[WIDEST - N + count..];
    window.first_chunk().expect("count is at most N")
}

/// Sums `bytes`, and with `COPY` also copies its whole vectors to `copy`, which is then as long.
///
/// The steps of eight, four, two and one leave a short input no loop to set up, and keep the compiler
/// from turning the copy into a second pass.
///
/// # Safety
///
/// The CPU must have the instruction set of `V`. With `COPY`, the two lengths must be equal.
#[inline(always)]
unsafe fn sum_vectors<const N: usize, V: Lanes<N>, const COPY: bool>(
    bytes: &[u8],
    copy: &mut [u8],
) -> u64 {
    // With the odd byte set aside, the overlapping last vector starts on a word boundary.
    let even = &bytes[..bytes.len() - bytes.len() % 2];
    let last = even.last_chunk::<N>().expect("callers check the length");
    // SAFETY: the caller guarantees the instruction set, which is all that `Lanes` requires, and the
    // length of `copy`.
    let total = unsafe {
        let mut whole = V::load(last).and(V::load(mask_keeping_last(even.len() % N)));
        let mut upper = whole.upper_halves();
        let (mut sources, mut targets) = (bytes.as_chunks::<N>().0, copy.as_chunks_mut::<N>().0);
        macro_rules! step {
            ($branch:tt, $count:literal: $($index:literal)*) => {
                $branch let Some((group, rest)) = sources.split_first_chunk::<$count>() {
                    sources = rest;
                    let vectors = [$(V::load(&group[$index])),*];
                    if COPY {
                        let target;
                        (target, targets) = targets.split_at_mut_unchecked($count);
                        $(vectors[$index].store(&mut target[$index]);)*
                    }
                    $(
                        whole = whole.wrapping_add(vectors[$index]);
                        upper = upper.wrapping_add(vectors[$index].upper_halves());
                    )*
                }
            };
        }
        step!(while, 8: 0 1 2 3 4 5 6 7);
        step!(if, 4: 0 1 2 3);
        step!(if, 2: 0 1);
        step!(if, 1: 0);
        debug_assert!(sources.is_empty() && targets.is_empty());
        V::total_of_halves(whole, upper)
    };
    total + portable::odd_byte(bytes)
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
    unsafe { sum_vectors::<N, V, false>(bytes, &mut []) }
}

/// # Safety
///
/// The CPU must have the instruction set of `V`.
#[inline(always)]
pub(super) unsafe fn copy_and_sum<const N: usize, V: Lanes<N>>(dst: &mut [u8], src: &[u8]) -> u64 {
    assert!(dst.len() == src.len(), "lengths differ");
    let Some(last) = src.len().checked_sub(N) else {
        return portable::copy_and_sum_out_of_line(dst, src);
    };
    dst[last..].copy_from_slice(&src[last..]);
    // SAFETY: the caller guarantees the instruction set, and the lengths were compared.
    unsafe { sum_vectors::<N, V, true>(src, dst) }
}
