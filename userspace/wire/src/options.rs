//! TCP options (RFC 9293 §3.2, RFC 7323, RFC 2018, RFC 2385, RFC 7413).

use arrayvec::ArrayVec;

use crate::SeqRange;

const END: u8 = 0;
pub(crate) const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
pub(crate) const MD5: u8 = 19;
const FAST_OPEN: u8 = 34;

/// The room for options in a header.
pub(crate) const MAX_WORDS: usize = 10;

/// How nearly every stack starts the options of a segment (RFC 7323 appendix A).
pub(crate) const PADDED_TIMESTAMPS: [u8; 4] = [NOP, NOP, TIMESTAMPS, 10];

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Timestamps {
    pub value: u32,
    pub echo: u32,
}

impl Timestamps {
    /// Bytes that the option takes, with its padding.
    pub const SPACE: u16 = 12;

    #[inline]
    pub(crate) fn from_bytes(bytes: [u8; 8]) -> Self {
        let both = u64::from_be_bytes(bytes);
        Self {
            value: (both >> 32) as u32,
            echo: both as u32,
        }
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; 8] {
        (u64::from(self.value) << 32 | u64::from(self.echo)).to_be_bytes()
    }
}

/// Empty in a request for a cookie.
pub type FastOpenCookie = ArrayVec<u8, 16>;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum TcpOption<'a> {
    Mss(u16),
    WindowScale(u8),
    SackPermitted,
    Sack(&'a [[u8; 8]]),
    Timestamps(Timestamps),
    FastOpen(&'a [u8]),
    Md5(&'a [u8; 16]),
    /// A kind that we do not know, or a known kind of the wrong length.
    Unknown(u8),
}

impl<'a> TcpOption<'a> {
    #[inline(always)]
    fn decode(kind: u8, body: &'a [u8]) -> Self {
        match (kind, body) {
            (MSS, &[high, low]) => Self::Mss(u16::from_be_bytes([high, low])),
            (WINDOW_SCALE, &[shift]) => Self::WindowScale(shift),
            (SACK_PERMITTED, []) => Self::SackPermitted,
            (SACK, _) if body.len().is_multiple_of(8) => Self::Sack(body.as_chunks().0),
            (TIMESTAMPS, _) => body.try_into().map_or(Self::Unknown(kind), |both| {
                Self::Timestamps(Timestamps::from_bytes(both))
            }),
            (FAST_OPEN, _) if matches!(body.len(), 0 | 4..=16) => Self::FastOpen(body),
            (MD5, _) => body.try_into().map_or(Self::Unknown(kind), Self::Md5),
            _ => Self::Unknown(kind),
        }
    }
}

/// Walks options at any alignment. An impossible length ends the walk (RFC 9293 MUST-7).
#[derive(Clone, Debug)]
pub struct Options<'a>(&'a [u8]);

impl<'a> Options<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    #[inline(always)]
    fn take(&mut self, kind: u8, length: u8) -> Option<TcpOption<'a>> {
        let body = self.0.get(2..usize::from(length))?;
        self.0 = &self.0[usize::from(length)..];
        Some(TcpOption::decode(kind, body))
    }

    pub(crate) fn timestamps(self) -> Option<Timestamps> {
        for option in self {
            if let TcpOption::Timestamps(timestamps) = option {
                return Some(timestamps);
            }
        }
        None
    }
}

impl<'a> Iterator for Options<'a> {
    type Item = TcpOption<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match *self.0 {
                [NOP, ..] => self.0 = &self.0[1..],
                // With a constant kind and length, each of a SYN's options is a few instructions.
                [MSS, 4, ..] => return self.take(MSS, 4),
                [WINDOW_SCALE, 3, ..] => return self.take(WINDOW_SCALE, 3),
                [SACK_PERMITTED, 2, ..] => return self.take(SACK_PERMITTED, 2),
                [TIMESTAMPS, 10, ..] => return self.take(TIMESTAMPS, 10),
                [kind, length, ..] if kind != END => return self.take(kind, length),
                _ => return None,
            }
        }
    }
}

/// The options that only a SYN carries.
#[derive(Clone, PartialEq, Eq, Default, Debug)]
pub struct SynOptions {
    pub mss: Option<u16>,
    pub window_scale: Option<u8>,
    pub sack_permitted: bool,
    pub fast_open: Option<FastOpenCookie>,
}

impl SynOptions {
    #[inline(never)]
    pub(crate) fn read(options: Options<'_>) -> Self {
        let mut syn = Self::default();
        for option in options {
            match option {
                TcpOption::Mss(mss) => syn.mss = Some(mss),
                TcpOption::WindowScale(shift) => syn.window_scale = Some(shift),
                TcpOption::SackPermitted => syn.sack_permitted = true,
                TcpOption::FastOpen(cookie) => syn.fast_open = cookie.try_into().ok(),
                _ => {}
            }
        }
        syn
    }
}

/// Encoded options, in whole words.
#[derive(Clone, Default, Debug)]
pub struct OptionList(ArrayVec<[u8; 4], MAX_WORDS>);

impl OptionList {
    /// A SYN's options, in the order that Linux uses and middleboxes therefore expect.
    #[inline(always)]
    pub fn for_syn(syn: &SynOptions, timestamps: Option<Timestamps>) -> Self {
        let mut list = Self::default();
        if let Some([high, low]) = syn.mss.map(u16::to_be_bytes) {
            list.0.push([MSS, 4, high, low]);
        }
        match (syn.sack_permitted, timestamps) {
            (true, Some(_)) => list.0.push([SACK_PERMITTED, 2, TIMESTAMPS, 10]),
            (true, None) => list.0.push([NOP, NOP, SACK_PERMITTED, 2]),
            (false, Some(_)) => list.0.push(PADDED_TIMESTAMPS),
            (false, None) => {}
        }
        if let Some(timestamps) = timestamps {
            list.0.push(timestamps.value.to_be_bytes());
            list.0.push(timestamps.echo.to_be_bytes());
        }
        if let Some(shift) = syn.window_scale {
            list.0.push([NOP, WINDOW_SCALE, 3, shift]);
        }
        if let Some(cookie) = &syn.fast_open {
            list.0.extend(padded(FAST_OPEN, cookie));
        }
        list
    }

    /// A SACK option with the first four blocks, or nothing if there are none.
    pub fn for_sack(blocks: &[SeqRange]) -> Self {
        let mut list = Self::default();
        let blocks = &blocks[..blocks.len().min(4)];
        if !blocks.is_empty() {
            list.0.push([NOP, NOP, SACK, 2 + 8 * blocks.len() as u8]);
        }
        for block in blocks {
            list.0.push(block.start.0.to_be_bytes());
            list.0.push(block.end.0.to_be_bytes());
        }
        list
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_flattened()
    }
}

/// An option of any length, with NOPs before it.
#[cold]
fn padded(kind: u8, body: &[u8]) -> ArrayVec<[u8; 4], MAX_WORDS> {
    let length = 2 + body.len();
    let mut words = ArrayVec::from_iter((0..length.div_ceil(4)).map(|_| [NOP; 4]));
    let option = &mut words.as_flattened_mut()[length.next_multiple_of(4) - length..];
    option[..2].copy_from_slice(&[kind, length as u8]);
    option[2..].copy_from_slice(body);
    words
}
