//! Segments as scripts write them: their option bytes, their text and their comparison.

use std::fmt;

use shunt_wire::Flags;

use super::Settings;
use super::syntax::{TcpLine, TcpOption, TrafficClass};

impl TcpOption {
    /// Apart from the engine's own encoder, so that a fault there cannot cancel itself out.
    pub(super) fn encode(&self) -> Vec<u8> {
        let pair = |first: u32, second: u32| [first.to_be_bytes(), second.to_be_bytes()].concat();
        let (kind, body) = match self {
            Self::End => return vec![0],
            Self::Nop => return vec![1],
            Self::Mss(mss) => (2, mss.to_be_bytes().to_vec()),
            Self::WindowScale(shift) => (3, vec![*shift]),
            Self::SackPermitted => (4, Vec::new()),
            Self::Sack(blocks) => (5, blocks.iter().flat_map(|b| pair(b.0, b.1)).collect()),
            Self::Timestamps { value, echo } => (8, pair(*value, *echo)),
            Self::FastOpen(cookie) => (34, cookie.clone()),
            Self::Other { kind, body } => (*kind, body.clone()),
        };
        [vec![kind, (body.len() + 2) as u8], body].concat()
    }

    /// `None` if a length is impossible.
    pub(super) fn decode_all(mut bytes: &[u8]) -> Option<Vec<Self>> {
        let mut options = Vec::new();
        while let Some(&kind) = bytes.first() {
            let (option, len) = match kind {
                0 => (Self::End, 1),
                1 => (Self::Nop, 1),
                _ => {
                    let len = usize::from(*bytes.get(1)?);
                    (Self::decode(kind, bytes.get(2..len)?), len)
                }
            };
            options.push(option);
            bytes = &bytes[len..];
        }
        Some(options)
    }

    fn decode(kind: u8, body: &[u8]) -> Self {
        let pair = |bytes: &[u8; 8]| {
            let both = u64::from_be_bytes(*bytes);
            ((both >> 32) as u32, both as u32)
        };
        match (kind, body, body.as_chunks()) {
            (2, &[high, low], _) => Self::Mss(u16::from_be_bytes([high, low])),
            (3, &[shift], _) => Self::WindowScale(shift),
            (4, [], _) => Self::SackPermitted,
            (5, _, (blocks, [])) => Self::Sack(blocks.iter().map(pair).collect()),
            (8, _, ([both], [])) => {
                let (value, echo) = pair(both);
                Self::Timestamps { value, echo }
            }
            (34, ..) => Self::FastOpen(body.to_vec()),
            _ => Self::Other {
                kind,
                body: body.to_vec(),
            },
        }
    }
}

impl TrafficClass {
    pub(super) fn bits(self) -> u8 {
        match self {
            Self::Ecn(bits) | Self::Exactly(bits) => bits,
            Self::Capable => 2,
        }
    }

    fn allows(self, actual: u8) -> bool {
        match self {
            Self::Ecn(bits) => actual & 3 == bits,
            Self::Capable => matches!(actual & 3, 1 | 2),
            Self::Exactly(bits) => actual == bits,
        }
    }
}

impl TcpLine {
    /// The value and the echo.
    pub(super) fn timestamps(&self) -> Option<(u32, u32)> {
        self.options
            .iter()
            .flatten()
            .find_map(|option| match *option {
                TcpOption::Timestamps { value, echo } => Some((value, echo)),
                _ => None,
            })
    }

    /// Joins `next` on, as segmentation offload would have had the two leave together.
    pub(super) fn absorb(&mut self, next: &TcpLine) -> bool {
        let joins = next.len > 0
            && next.seq == self.seq.wrapping_add(self.len)
            && next.ack == self.ack
            && next.flags.without(Flags::PSH | Flags::FIN)
                == self.flags.without(Flags::PSH | Flags::CWR);
        if joins {
            self.len += next.len;
            self.flags |= next.flags;
        }
        joins
    }

    /// The first field in which `actual` is not as this line expects. Timestamp values are left to
    /// the caller, who knows the clock.
    pub(super) fn difference(&self, actual: &TcpLine, settings: &Settings) -> Option<&'static str> {
        let class = self.traffic_class.zip(actual.traffic_class);
        let any_window = settings.ignore_window || self.window.is_none();
        let any_options = self.options.is_none();
        let checks = [
            ("flags", self.flags == actual.flags),
            ("sequence number", self.seq == actual.seq),
            ("length", self.len == actual.len),
            ("acknowledgment", self.ack == actual.ack),
            ("window", any_window || self.window == actual.window),
            ("urgent pointer", self.urgent == actual.urgent),
            ("ECN field", class.is_none_or(|(a, b)| a.allows(b.bits()))),
            (
                "options",
                any_options || self.compared_options(settings) == actual.compared_options(settings),
            ),
        ];
        checks.iter().find(|(_, same)| !same).map(|(name, _)| *name)
    }

    fn compared_options(&self, settings: &Settings) -> Vec<TcpOption> {
        let mut options = self.options.clone().unwrap_or_default();
        for option in &mut options {
            match option {
                TcpOption::Timestamps { value, .. } => *value = 0,
                TcpOption::WindowScale(shift) if settings.ignore_window => *shift = 0,
                _ => {}
            }
        }
        if settings.ignore_option_order {
            options.retain(|option| !matches!(option, TcpOption::Nop | TcpOption::End));
            options.sort();
        }
        options
    }
}

impl fmt::Display for TcpOption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = |bytes: &[u8]| bytes.iter().map(|b| format!("{b:02x}")).collect::<String>();
        match self {
            Self::End => f.write_str("eol"),
            Self::Nop => f.write_str("nop"),
            Self::Mss(mss) => write!(f, "mss {mss}"),
            Self::WindowScale(shift) => write!(f, "wscale {shift}"),
            Self::SackPermitted => f.write_str("sackOK"),
            Self::Sack(blocks) => {
                f.write_str("sack")?;
                blocks
                    .iter()
                    .try_for_each(|b| write!(f, " {}:{}", b.0, b.1))
            }
            Self::Timestamps { value, echo } => write!(f, "TS val {value} ecr {echo}"),
            Self::FastOpen(cookie) => write!(f, "FO {}", hex(cookie)),
            Self::Other { kind, body } => write!(f, "kind {kind} {}", hex(body)),
        }
    }
}

impl fmt::Display for TcpLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(bits @ 1..) = self.traffic_class.map(TrafficClass::bits) {
            write!(f, "[tos {bits:#x}] ")?;
        }
        let set = Flags::LETTERS
            .iter()
            .filter(|(_, flag)| self.flags.has(*flag));
        let letters: String = set.map(|(letter, _)| letter).collect();
        let end = self.seq.wrapping_add(self.len);
        write!(f, "{letters:-<1} {}:{end}({})", self.seq, self.len)?;
        if self.flags.has(Flags::ACK) {
            write!(f, " ack {}", self.ack)?;
        }
        if let Some(window) = self.window {
            write!(f, " win {window}")?;
        }
        if self.flags.has(Flags::URG) {
            write!(f, " urg {}", self.urgent)?;
        }
        match self.options.as_deref() {
            None => f.write_str(" <...>"),
            Some([]) => Ok(()),
            Some(options) => {
                let texts: Vec<_> = options.iter().map(TcpOption::to_string).collect();
                write!(f, " <{}>", texts.join(","))
            }
        }
    }
}
