//! The four kinds of block that a capture of one interface needs (draft-ietf-opsawg-pcapng).

use std::io::{self, Write};
use std::time::SystemTime;

use shunt::Direction;
use shunt::internal::Frame;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const INTERFACE_STATISTICS: u32 = 5;
const ENHANCED_PACKET: u32 = 6;

const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const VERSION_1_0: u32 = 1;
const ETHERNET: u32 = 1;
const SNAPSHOT_LEN: u32 = 1 << 18;

const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const EPB_FLAGS: u16 = 2;
const ISB_OSDROP: u16 = 7;
const NANOSECONDS: u8 = 9;

fn write_padded(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    out.write_all(bytes)?;
    out.write_all(&[0; 3][..bytes.len().next_multiple_of(4) - bytes.len()])
}

/// Little-endian, so that a pair of 16-bit fields is a word with the first in its low half.
fn block(
    out: &mut impl Write,
    kind: u32,
    words: &[u32],
    data: &[u8],
    options: &[(u16, &[u8])],
) -> io::Result<()> {
    let options = options.iter().copied().chain([(0, &[][..])]);
    let options_len: usize = options
        .clone()
        .map(|(_, value)| 4 + value.len().next_multiple_of(4))
        .sum();
    let len = (12 + 4 * words.len() + data.len().next_multiple_of(4) + options_len) as u32;
    for word in [kind, len].iter().chain(words) {
        out.write_all(&word.to_le_bytes())?;
    }
    write_padded(out, data)?;
    for (code, value) in options {
        out.write_all(&(u32::from(code) | (value.len() as u32) << 16).to_le_bytes())?;
        write_padded(out, value)?;
    }
    out.write_all(&len.to_le_bytes())
}

pub fn begin(out: &mut impl Write, interface: &str) -> io::Result<()> {
    // The section's length is unknown.
    block(
        out,
        SECTION_HEADER,
        &[BYTE_ORDER_MAGIC, VERSION_1_0, !0, !0],
        &[],
        &[],
    )?;
    let options = [
        (IF_NAME, interface.as_bytes()),
        (IF_TSRESOL, &[NANOSECONDS]),
    ];
    block(
        out,
        INTERFACE_DESCRIPTION,
        &[ETHERNET, SNAPSHOT_LEN],
        &[],
        &options,
    )
}

pub fn packet(out: &mut impl Write, frame: &Frame) -> io::Result<()> {
    let (time, len) = (frame.unix_nanos, frame.bytes.len() as u32);
    let flags: u32 = match frame.direction {
        Direction::Received => 1,
        Direction::Sent => 2,
    };
    let words = [0, (time >> 32) as u32, time as u32, len, len];
    block(
        out,
        ENHANCED_PACKET,
        &words,
        &frame.bytes,
        &[(EPB_FLAGS, &flags.to_le_bytes())],
    )
}

pub fn end(out: &mut impl Write, missed: u64) -> io::Result<()> {
    let time = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_nanos();
    let words = [0, (time >> 32) as u32, time as u32];
    block(
        out,
        INTERFACE_STATISTICS,
        &words,
        &[],
        &[(ISB_OSDROP, &missed.to_le_bytes())],
    )
}
