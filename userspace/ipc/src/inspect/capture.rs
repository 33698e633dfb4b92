//! The records that `shunt capture` is sent.

use std::io::{self, Read, Write};

/// Which way a frame was going.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the interface to a worker.
    Received,
    /// From a worker to the interface.
    Sent,
}

const HEADER_LEN: usize = 13;
const RECEIVED: u8 = 0;
const SENT: u8 = 1;
const MISSED: u8 = 2;

pub struct Frame {
    pub unix_nanos: u64,
    pub direction: Direction,
    pub bytes: Vec<u8>,
}

/// On the socket: a kind, a 64-bit number, a 32-bit length, and that many bytes.
pub enum Captured {
    Frame(Frame),
    /// How many frames have been missed so far.
    Missed(u64),
}

impl Captured {
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let (kind, number, bytes) = match self {
            Self::Frame(frame) if frame.direction == Direction::Sent => {
                (SENT, frame.unix_nanos, &*frame.bytes)
            }
            Self::Frame(frame) => (RECEIVED, frame.unix_nanos, &*frame.bytes),
            Self::Missed(count) => (MISSED, *count, &[][..]),
        };
        let len = bytes.len() as u32;
        [
            &[kind][..],
            &number.to_le_bytes(),
            &len.to_le_bytes(),
            bytes,
        ]
        .iter()
        .try_for_each(|part| out.write_all(part))
    }

    pub fn read(input: &mut impl Read) -> io::Result<Self> {
        let mut header = [0; HEADER_LEN];
        input.read_exact(&mut header)?;
        let [kind, number @ .., a, b, c, d] = header;
        let (number, len) = (u64::from_le_bytes(number), u32::from_le_bytes([a, b, c, d]));
        let mut bytes = vec![0; len.min(1 << 17) as usize];
        input.read_exact(&mut bytes)?;
        let direction = match kind {
            MISSED => return Ok(Self::Missed(number)),
            SENT => Direction::Sent,
            _ => Direction::Received,
        };
        Ok(Self::Frame(Frame {
            unix_nanos: number,
            direction,
            bytes,
        }))
    }
}
