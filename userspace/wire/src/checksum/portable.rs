//! The sum in 64-bit registers: for short inputs, and for CPUs without a vector implementation.

/// The steps of four, two and one words leave a header no loop to set up.
#[inline]
pub(super) fn sum(mut bytes: &[u8]) -> u64 {
    let Some(last) = bytes.last_chunk::<8>() else {
        return sum_under_eight(bytes);
    };
    let mut total = 0;
    while let Some(words) = bytes.split_off(..32) {
        total += sum_whole_words(words);
    }
    total += bytes.split_off(..16).map_or(0, sum_whole_words);
    total += bytes.split_off(..8).map_or(0, sum_whole_words);
    if !bytes.is_empty() {
        // The last bytes come from an overlapping load, shifted into place.
        let tail = u64::from_le_bytes(*last) >> (64 - 8 * bytes.len());
        total += u128::from(u64::from_ne_bytes(tail.to_le_bytes()));
    }
    narrow(total as u64) + (total >> 64) as u64
}

#[inline(always)]
fn sum_whole_words(bytes: &[u8]) -> u128 {
    let words = bytes.as_chunks().0.iter();
    words
        .map(|word| u128::from(u64::from_ne_bytes(*word)))
        .sum()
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
