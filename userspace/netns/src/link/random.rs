//! The random numbers that decide what happens to each frame.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash, RandomState};

/// Beyond this many, the counts of how often each segment was sent start again.
const MAX_SEGMENTS: usize = 1 << 20;

type PortPair = [u8; 4];

/// The ports, the offset in the stream, and whether there is a payload.
type Place = (PortPair, u32, bool);

#[derive(Debug, Default)]
pub(super) struct Random {
    seed: u64,
    frames: u64,
    streams: Option<Streams>,
}

#[derive(Debug, Default)]
struct Streams {
    initial_numbers: HashMap<PortPair, u32>,
    times_sent: HashMap<Place, u32>,
}

fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

impl Random {
    /// Differs from link to link, so that repeated runs are independent samples.
    pub fn unseeded() -> Self {
        Self::by_count(RandomState::new().hash_one(()))
    }

    pub fn by_count(seed: impl Hash) -> Self {
        Self {
            seed: hash(seed),
            ..Self::default()
        }
    }

    pub fn by_segment(seed: u64) -> Self {
        Self {
            streams: Some(Streams::default()),
            ..Self::by_count(seed)
        }
    }

    /// Three independent numbers from 0 up to but not including 1.
    pub fn draw(&mut self, frame: &[u8]) -> [f64; 3] {
        const BITS: u32 = 21;
        self.frames += 1;
        let bits = match self
            .streams
            .as_mut()
            .and_then(|streams| streams.identify(frame))
        {
            Some(segment) => hash((self.seed, segment)),
            None => hash((self.seed, self.frames)),
        };
        [0, 1, 2]
            .map(|index| (bits >> (index * BITS) & ((1 << BITS) - 1)) as f64 / f64::from(1 << BITS))
    }
}

impl Streams {
    /// `None` for all but TCP over IPv4.
    fn identify(&mut self, frame: &[u8]) -> Option<(Place, u32)> {
        const SYN: u8 = 2;
        let packet = frame.get(12..)?.strip_prefix(&[0x08, 0x00])?;
        let ip: &[u8; 20] = packet.first_chunk().filter(|ip| ip[9] == 6)?;
        let segment =
            packet.get(usize::from(ip[0] & 0xf) * 4..u16::from_be_bytes([ip[2], ip[3]]).into())?;
        let tcp: &[u8; 20] = segment.first_chunk()?;
        let (ports, seq) = (
            *tcp.first_chunk()?,
            u32::from_be_bytes(*tcp[4..].first_chunk()?),
        );
        if tcp[13] & SYN != 0 {
            self.initial_numbers.insert(ports, seq);
        }
        let offset = seq.wrapping_sub(*self.initial_numbers.get(&ports)?);
        let place = (ports, offset, segment.len() > usize::from(tcp[12] >> 4) * 4);
        if self.times_sent.len() == MAX_SEGMENTS {
            self.times_sent.clear();
        }
        let times = self.times_sent.entry(place).or_default();
        *times += 1;
        Some((place, *times))
    }
}
