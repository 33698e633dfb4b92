//! The character classes and small productions of RFC 9110 §5.6.

use std::time::{Duration, UNIX_EPOCH};

use httpdate::HttpDate;

use crate::scan::Class;

pub(crate) const TOKEN: &Class =
    &Class::new(&[(b'a', b'z'), (b'A', b'Z'), (b'-', b'-')]).and(b"0123456789!#$%&'*+.^_`|~");
pub(crate) const DIGIT: &Class = &Class::new(&[(b'0', b'9')]);
/// What a field's value may hold: no control character but tabs.
pub(crate) const TEXT: &Class = &Class::new(&[(b' ', b'~')]).and(b"\t").and_range(0x80, 0xff);

/// Whether `name`, which is [`TEXT`], is `lower` in any case.
/// `lower` has only letters, digits and hyphens.
#[inline(always)]
pub(crate) fn is_named(name: &[u8], lower: &[u8]) -> bool {
    let word = |bytes: &[u8]| {
        let mut word = [0; 8];
        word[..bytes.len()].copy_from_slice(bytes);
        u64::from_le_bytes(word)
    };
    // No other byte of text becomes one of those by gaining the bit of lower case.
    let same =
        |(name, lower): (&[u8], &[u8])| word(name) | word(&[0x20; 8][..lower.len()]) == word(lower);
    name.len() == lower.len() && name.chunks(8).zip(lower.chunks(8)).all(same)
}

/// The members of a comma-separated list, without the empty ones.
pub(crate) fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let members = value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    members.filter(|member| !member.is_empty())
}

/// RFC 9110 §5.6.7. The format has no later year than 9999.
pub(crate) fn http_date(unix_seconds: u64) -> HttpDate {
    const END_OF_YEAR_9999: u64 = 253_402_300_799;
    (UNIX_EPOCH + Duration::from_secs(unix_seconds.min(END_OF_YEAR_9999))).into()
}

/// One or more digits and nothing else. `None` on overflow too.
pub(crate) fn number(digits: impl IntoIterator<Item = u8>, radix: u32) -> Option<u64> {
    let mut value = None;
    for byte in digits {
        let digit = char::from(byte).to_digit(radix)?;
        let shifted = value.unwrap_or(0u64).checked_mul(radix.into())?;
        value = Some(shifted.checked_add(digit.into())?);
    }
    value
}
