//! The character classes and small productions of RFC 9110 §5.6 and RFC 3986 §3.2.

/// A set of bytes: the letters, the digits and some punctuation.
pub(crate) struct Class([bool; 256]);

pub(crate) static TOKEN: Class = Class::alphanumeric_and(b"!#$%&'*+-.^_`|~");
pub(crate) static AUTHORITY: Class = Class::alphanumeric_and(b"-._~%!$&'()*+,;=:[]");

impl Class {
    const fn alphanumeric_and(mut punctuation: &[u8]) -> Self {
        let mut members = [false; 256];
        let mut byte = 0;
        while byte < members.len() {
            members[byte] = (byte as u8).is_ascii_alphanumeric();
            byte += 1;
        }
        while let [first, rest @ ..] = punctuation {
            members[*first as usize] = true;
            punctuation = rest;
        }
        Self(members)
    }

    /// Splits `bytes` before the first that is not in the class.
    #[inline]
    pub(crate) fn split<'a>(&self, bytes: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        let end = bytes.iter().position(|&byte| !self.0[usize::from(byte)]);
        bytes.split_at(end.unwrap_or(bytes.len()))
    }

    pub(crate) fn covers(&self, bytes: &[u8]) -> bool {
        self.split(bytes).1.is_empty()
    }
}

/// Whether `bytes` hold no control character but tabs.
pub(crate) fn is_text(bytes: &[u8]) -> bool {
    let allowed = |&byte: &u8| byte == b'\t' || !byte.is_ascii_control();
    bytes.iter().all(allowed)
}

/// The members of a comma-separated list, without the empty ones.
pub(crate) fn list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let members = value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    members.filter(|member| !member.is_empty())
}

/// One or more digits and nothing else. `None` on overflow too.
pub(crate) fn number(digits: &[u8], radix: u32) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |value, &byte| {
        let digit = char::from(byte).to_digit(radix)?;
        value.checked_mul(radix.into())?.checked_add(digit.into())
    })
}
