//! A parsed TCP segment.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign};

use crate::{FlowKey, Hop, Options, Seq, SeqRange, SynOptions, TcpOption, Timestamps};

/// The control bits (RFC 9293 §3.1).
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub struct Flags(pub u8);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const FIN: Self = Self(0x01);
    pub const SYN: Self = Self(0x02);
    pub const RST: Self = Self(0x04);
    pub const PSH: Self = Self(0x08);
    pub const ACK: Self = Self(0x10);
    pub const URG: Self = Self(0x20);
    pub const ECE: Self = Self(0x40);
    pub const CWR: Self = Self(0x80);
    /// As tcpdump and packetdrill write them.
    pub const LETTERS: [(char, Self); 8] = [
        ('S', Self::SYN),
        ('F', Self::FIN),
        ('R', Self::RST),
        ('P', Self::PSH),
        ('U', Self::URG),
        ('E', Self::ECE),
        ('W', Self::CWR),
        ('.', Self::ACK),
    ];

    /// Whether all of `flags` are set.
    #[inline]
    pub fn has(self, flags: Self) -> bool {
        self & flags == flags
    }

    #[inline]
    pub fn has_any(self, flags: Self) -> bool {
        self & flags != Self::NONE
    }

    #[inline]
    pub fn without(self, flags: Self) -> Self {
        Self(self.0 & !flags.0)
    }

    /// These flags if `condition` holds, else none.
    #[inline]
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }
}

impl BitOr for Flags {
    type Output = Self;
    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Flags {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Flags {
    type Output = Self;
    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl fmt::Debug for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = ["FIN", "SYN", "RST", "PSH", "ACK", "URG", "ECE", "CWR"];
        let set = (0..8).filter(|bit| self.0 & (1 << bit) != 0);
        f.write_str(&set.map(|bit| names[bit]).collect::<Vec<_>>().join(","))
    }
}

/// The ECN field of an IP header (RFC 3168 §5).
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Ecn {
    NotCapable = 0,
    Capable1 = 1,
    Capable0 = 2,
    CongestionExperienced = 3,
}

/// The fixed part of a TCP header, less the ports, with the one option that most segments have.
#[derive(Clone, Copy, PartialEq, Eq, Default, Debug)]
pub struct Header {
    pub seq: Seq,
    pub ack: Seq,
    pub flags: Flags,
    /// As on the wire: not scaled.
    pub window: u16,
    pub urgent: u16,
    pub timestamps: Option<Timestamps>,
}

/// A segment whose lengths and checksums have been verified.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    /// As seen by the host that receives the segment.
    pub flow: FlowKey,
    /// The frame's source.
    pub hop: Hop,
    /// The IPv4 type of service or IPv6 traffic class.
    pub traffic_class: u8,
    pub header: Header,
    /// The option bytes; empty if they held only the usual padded timestamps.
    pub raw_options: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.header.flags.has(flags)
    }

    /// SEG.LEN: the payload, SYN and FIN.
    #[inline]
    pub fn sequence_len(&self) -> u32 {
        self.payload.len() as u32
            + u32::from(self.has(Flags::SYN))
            + u32::from(self.has(Flags::FIN))
    }

    #[inline]
    pub fn ecn(&self) -> Ecn {
        match self.traffic_class & 3 {
            0 => Ecn::NotCapable,
            1 => Ecn::Capable1,
            2 => Ecn::Capable0,
            _ => Ecn::CongestionExperienced,
        }
    }

    pub fn options(&self) -> Options<'a> {
        Options::new(self.raw_options)
    }

    pub fn syn_options(&self) -> SynOptions {
        SynOptions::read(self.options())
    }

    pub fn sack_blocks(&self) -> impl Iterator<Item = SeqRange> + 'a {
        let blocks = self.options().find_map(|option| match option {
            TcpOption::Sack(blocks) => Some(blocks),
            _ => None,
        });
        blocks.unwrap_or_default().iter().map(|block| {
            let edges = u64::from_be_bytes(*block);
            SeqRange::new(Seq((edges >> 32) as u32), Seq(edges as u32))
        })
    }
}
