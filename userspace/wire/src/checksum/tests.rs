use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::vector::{self, Lanes};
use super::*;

/// One big-endian word at a time, as RFC 1071 §1 defines it.
fn reference_sum(bytes: &[u8]) -> [u8; 2] {
    let mut total = 0u32;
    for word in bytes.chunks(2) {
        total += u32::from(word[0]) << 8 | u32::from(*word.get(1).unwrap_or(&0));
        total = (total & 0xffff) + (total >> 16);
    }
    (total as u16).to_be_bytes()
}

/// Lanes without vector instructions, so that every width is tested on every CPU.
#[derive(Clone, Copy)]
struct Emulated([u64; 8]);

impl<const N: usize> Lanes<N> for Emulated {
    unsafe fn load(bytes: &[u8; N]) -> Self {
        let (words, _) = bytes.as_chunks::<8>();
        let lane = |i| words.get(i).copied().map_or(0, u64::from_ne_bytes);
        Self(std::array::from_fn(lane))
    }
    unsafe fn store(self, bytes: &mut [u8; N]) {
        bytes.copy_from_slice(&self.0.map(u64::to_ne_bytes).as_flattened()[..N]);
    }

    unsafe fn and(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] & other.0[i]))
    }
    unsafe fn wrapping_add(self, other: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i].wrapping_add(other.0[i])))
    }
    unsafe fn upper_halves(self) -> Self {
        Self(self.0.map(|lane| lane >> 32))
    }
    unsafe fn wrapping_total(self) -> u64 {
        self.0.into_iter().fold(0, u64::wrapping_add)
    }
}

fn check_path(name: &str, bytes: &[u8], summed: u64, copy: impl FnOnce(&mut [u8]) -> u64) {
    let mut target = vec![0x5a; bytes.len()];
    for total in [summed, copy(&mut target)] {
        assert!(total < 1 << 48 || bytes.len() > 1 << 17, "{name}");
        let folded = fold(total).to_ne_bytes();
        assert_eq!(
            folded,
            reference_sum(bytes),
            "{name}, {} bytes",
            bytes.len()
        );
    }
    assert_eq!(target, bytes, "{name}");
}

fn check_width<const N: usize>(bytes: &[u8]) {
    // SAFETY: emulated lanes need no instruction set.
    unsafe {
        let summed = vector::sum::<N, Emulated>(bytes);
        check_path("emulated", bytes, summed, |target| {
            vector::copy_and_sum::<N, Emulated>(target, bytes)
        });
    }
}

fn check_every_path(bytes: &[u8]) {
    check_path("dispatch", bytes, sum(bytes), |to| copy_and_sum(to, bytes));
    for implementation in Implementation::available() {
        check_path(
            implementation.name(),
            bytes,
            implementation.sum(bytes),
            |target| implementation.copy_and_sum(target, bytes),
        );
    }
    check_width::<16>(bytes);
    check_width::<64>(bytes);
}

#[test]
fn matches_the_example_in_rfc_1071() {
    let total = sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]);
    assert_eq!(fold(total).to_ne_bytes(), [0xdd, 0xf2]);
}

/// Otherwise the tests below would pass without running it.
#[cfg(target_arch = "aarch64")]
#[test]
fn neon_is_chosen_on_aarch64() {
    assert_eq!(Implementation::best().name(), "neon");
}

#[test]
fn every_short_length_at_every_alignment() {
    let bytes: Vec<u8> = (0..400u32).map(|i| (i * i * 31 + 7) as u8).collect();
    for start in 0..64 {
        for len in 0..=300 {
            check_every_path(&bytes[start..start + len]);
        }
    }
}

#[test]
fn all_zeros_and_all_ones() {
    for len in (0..200).chain([1460, 9001, 65_535, 3 << 20]) {
        check_every_path(&vec![0; len]);
        check_every_path(&vec![0xff; len]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1071), ..Default::default() })]

    #[test]
    fn every_implementation_agrees_with_the_reference_sum(bytes in prop::collection::vec(any::<u8>(), 0..9100)) {
        check_every_path(&bytes);
    }

    #[test]
    fn folding_keeps_the_ones_complement_value(total: u64) {
        prop_assert_eq!(fold(total).to_ne_bytes(), reference_sum(&total.to_ne_bytes()));
    }
}
