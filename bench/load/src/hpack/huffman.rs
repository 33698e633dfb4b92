//! The code of RFC 7541 Appendix B, as far as lengths, numbers and field names need it.
//!
//! The code is canonical, so the number of codes of each length defines it.

const CODES_OF_LENGTH: [u32; 31] = [
    0, 0, 0, 0, 0, 10, 26, 32, 6, 0, 5, 3, 2, 6, 2, 3, 0, 0, 0, 3, 8, 13, 26, 29, 12, 4, 15, 19,
    29, 0, 4,
];
/// The symbols with codes of up to seven bits, in the order of their codes.
const COMMON: &[u8] = b"012aceiost %-./3456789=A_bdfghlmnpru:BCDEFGHIJKLMNOPQRSTUVWYjkqvwxyz";
const END_OF_STRING: u32 = 256;

/// Calls `emit` for each symbol. A symbol that is not in [`COMMON`] is given as `?`.
pub fn decode(mut input: &[u8], mut emit: impl FnMut(u8)) -> Option<()> {
    // The next bits are the highest ones.
    let (mut window, mut bits) = (0u64, 0);
    loop {
        while bits <= 56
            && let Some(byte) = input.split_off_first()
        {
            window |= u64::from(*byte) << (56 - bits);
            bits += 8;
        }
        // RFC 7541 §5.2: padding is up to seven ones.
        if bits < 8 && window.leading_ones() == bits {
            return Some(());
        }
        let (rank, length) = next_code((window >> 32) as u32);
        if length > bits || rank == END_OF_STRING {
            return None;
        }
        emit(*COMMON.get(rank as usize).unwrap_or(&b'?'));
        (window, bits) = (window << length, bits - length);
    }
}

/// The rank among all codes, and the length, of the code that `bits` start with.
#[inline]
fn next_code(bits: u32) -> (u32, u32) {
    let (mut first_code, mut first_rank) = (0, 0);
    for (length, count) in (5..).zip(&CODES_OF_LENGTH[5..]) {
        let offset = (bits >> (32 - length)) - first_code;
        if offset < *count {
            return (first_rank + offset, length);
        }
        (first_code, first_rank) = ((first_code + count) << 1, first_rank + count);
    }
    (END_OF_STRING, 0)
}
