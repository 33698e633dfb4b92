//! SipHash-2-4. Each new connection needs two hashes of a fixed length, and inlining for that
//! length takes a third less than a general hasher.

#[inline(always)]
pub(crate) fn siphash([k0, k1]: [u64; 2], input: &[u8]) -> u64 {
    let mut state = [
        k0 ^ u64::from_be_bytes(*b"somepseu"),
        k1 ^ u64::from_be_bytes(*b"dorandom"),
        k0 ^ u64::from_be_bytes(*b"lygenera"),
        k1 ^ u64::from_be_bytes(*b"tedbytes"),
    ];
    let (words, tail) = input.as_chunks();
    for word in words {
        state = absorb(state, u64::from_le_bytes(*word));
    }
    let mut last = [0; 8];
    last[..tail.len()].copy_from_slice(tail);
    last[7] = input.len() as u8;
    state = absorb(state, u64::from_le_bytes(last));
    state[2] ^= 0xff;
    let [a, b, c, d] = round(round(round(round(state))));
    a ^ b ^ c ^ d
}

#[inline(always)]
fn absorb(mut state: [u64; 4], word: u64) -> [u64; 4] {
    state[3] ^= word;
    state = round(round(state));
    state[0] ^= word;
    state
}

#[inline(always)]
fn round([a, b, c, d]: [u64; 4]) -> [u64; 4] {
    let mix = |sum: u64, other: u64, bits| {
        let sum = sum.wrapping_add(other);
        (sum, other.rotate_left(bits) ^ sum)
    };
    let ((a, b), (c, d)) = (mix(a, b, 13), mix(c, d, 16));
    let ((c, b), (a, d)) = (mix(c, b, 17), mix(a.rotate_left(32), d, 21));
    [a, b, c.rotate_left(32), d]
}

#[test]
fn agrees_with_the_siphasher_crate_at_each_length() {
    let (key, bytes) = ([0x0123_4567_89ab_cdef, 77], Vec::from_iter(100..200));
    for input in (0..bytes.len()).map(|len| &bytes[..len]) {
        let theirs = siphasher::sip::SipHasher24::new_with_keys(key[0], key[1]).hash(input);
        assert_eq!(siphash(key, input), theirs, "{input:?}");
    }
}
