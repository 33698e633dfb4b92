//! The sum in 64-bit registers: for short inputs, and for CPUs without a vector implementation.

#[inline]
pub(super) fn sum(bytes: &[u8]) -> u64 {
    let Some(last) = bytes.last_chunk::<8>() else {
        return sum_under_eight(bytes);
    };
    // The last one to eight bytes come from an overlapping load, shifted into place.
    let (words, tail) = bytes[..bytes.len() - 1].as_chunks::<8>();
    let tail = u64::from_le_bytes(*last) >> (56 - 8 * tail.len());
    let mut total = u64::from_ne_bytes(tail.to_le_bytes());
    for word in words {
        let (wrapped, carry) = total.overflowing_add(u64::from_ne_bytes(*word));
        total = wrapped + u64::from(carry);
    }
    narrow(total)
}

/// Keeps a loop that is rarely chosen out of every caller.
#[inline(never)]
pub(super) fn sum_out_of_line(bytes: &[u8]) -> u64 {
    sum(bytes)
}

#[inline(never)]
pub(super) fn copy_and_sum_out_of_line(dst: &mut [u8], src: &[u8]) -> u64 {
    copy_and_sum(dst, src)
}

#[inline]
pub(super) fn copy_and_sum(dst: &mut [u8], src: &[u8]) -> u64 {
    dst.copy_from_slice(src);
    sum(src)
}

#[inline]
fn sum_under_eight(bytes: &[u8]) -> u64 {
    let (words, _) = bytes.as_chunks::<2>();
    let words = words.iter().map(|word| u16::from_ne_bytes(*word));
    words.map(u64::from).sum::<u64>() + odd_byte(bytes)
}

/// The padded last word of an input of odd length, else zero.
#[inline]
pub(super) fn odd_byte(bytes: &[u8]) -> u64 {
    match bytes.as_chunks::<2>() {
        (_, &[byte]) => u64::from(u16::from_ne_bytes([byte, 0])),
        _ => 0,
    }
}

/// Brings a sum under 2^33 without changing its folded value.
#[inline]
pub(super) fn narrow(total: u64) -> u64 {
    (total >> 32) + (total & 0xffff_ffff)
}
