//! A segment that a device is to cut into frames and to checksum (TSO).

use crate::ip::{self, TCP_HEADER};
use crate::write::write_headers;
use crate::{Envelope, Flags, Header, MAX_LINK_HEADER, checksum, write_segment};

/// Of Ethernet, IPv6 and TCP with all its options.
pub const MAX_HEADERS: usize = MAX_LINK_HEADER + ip::V6_HEADER + TCP_HEADER + 40;

/// All of a large segment but its text.
#[derive(Clone, Copy, Debug)]
pub struct LargeSegment<'a> {
    pub envelope: Envelope<'a>,
    /// Devices differ in what they make of URG and CWR, so those are for a single frame only.
    pub header: Header,
    pub options: &'a [u8],
    pub text_len: usize,
    /// The text in each frame but the last. Not zero.
    pub mss: usize,
}

/// Where a large segment's headers lie in its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeaderLayout {
    pub tcp_start: usize,
    pub text_start: usize,
}

impl HeaderLayout {
    /// From `tcp_start`.
    pub const CHECKSUM_OFFSET: usize = 16;
}

impl LargeSegment<'_> {
    /// Some devices take less than 64 KiB, or only so many frames' worth.
    pub const MOST_TEXT: u32 = 60 << 10;
    pub const MOST_FRAMES: u32 = 64;

    /// How many frames it makes on the wire.
    pub fn frames(&self) -> usize {
        self.text_len.div_ceil(self.mss).max(1)
    }

    /// The checksum field gets the pseudo-header's sum, from which a device goes on.
    pub fn write_headers(&self, room: &mut [u8; MAX_HEADERS]) -> HeaderLayout {
        let Self {
            envelope,
            header,
            options,
            text_len,
            ..
        } = self;
        let written = write_headers(room, envelope, header, options, *text_len);
        room[written.tcp_start + HeaderLayout::CHECKSUM_OFFSET..][..2]
            .copy_from_slice(&checksum::fold(written.pseudo_header_sum).to_ne_bytes());
        HeaderLayout {
            tcp_start: written.tcp_start,
            text_start: written.text_start,
        }
    }

    /// Shows `each` the frames that a device makes of it. This is slow.
    pub fn cut<'t>(&self, text: impl Iterator<Item = &'t [u8]>, mut each: impl FnMut(&[u8])) {
        let text = text.collect::<Vec<_>>().concat();
        let mut frame = vec![0; MAX_HEADERS + self.mss];
        for start in (0..self.frames()).map(|number| number * self.mss) {
            let end = text.len().min(start + self.mss);
            let only_last = (Flags::FIN | Flags::PSH).when(end < text.len());
            let header = Header {
                seq: self.header.seq + start as u32,
                flags: self.header.flags.without(only_last),
                ..self.header
            };
            let part = &text[start..end];
            let len = write_segment(&mut frame, &self.envelope, &header, self.options, part);
            each(&frame[..len]);
        }
    }
}
