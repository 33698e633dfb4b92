//! What the rings carry. A record is four words, and then a payload: a kind, a target, an argument
//! and the payload's length.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::options::{OPTION_WORDS, StreamOptions};

const ADDRESS_WORDS: usize = 5;
/// The longest payload other than a stream's bytes.
pub(super) const MOST_WORDS: usize = 12;

/// How many connections a process wants from a listener.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub enum Interest {
    /// It is offered only those that no other process wants.
    #[default]
    None,
    /// As in a blocking `accept`.
    One,
    All,
}

/// From a process to a worker.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Command {
    /// The payload is the next `len` bytes of the stream.
    Send {
        slot: u32,
        len: u32,
    },
    /// Asks for [`Event::Changed`] once there is room to write.
    WantRoom {
        slot: u32,
    },
    /// The process has read. It would like the block to hold `wanted` bytes, as for a peek.
    Consumed {
        slot: u32,
        wanted: u32,
    },
    Shutdown {
        slot: u32,
    },
    SetOptions {
        slot: u32,
        options: StreamOptions,
    },
    /// `forks` is how often the process has forked, since its children may still hold the stream.
    Close {
        slot: u32,
        forks: u32,
    },
    /// Resets the connection at once. The slot stays until it is closed.
    Abort {
        slot: u32,
    },
    /// The process has claimed an offer.
    Accept {
        slot: u32,
    },
    Want {
        listener: u32,
        interest: Interest,
    },
    /// Answered with [`Event::Opened`] or [`Event::Refused`].
    Connect {
        token: u32,
        peer: SocketAddr,
        options: StreamOptions,
    },
}

/// A connection that waits to be accepted.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Offer {
    pub slot: u32,
    pub serial: u32,
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

/// From a worker to a process.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Event {
    /// The slot has news for its reader, its writer or both.
    Changed {
        slot: u32,
        reader: bool,
        writer: bool,
    },
    Offered {
        listener: u32,
        offer: Offer,
    },
    /// The SYN is on its way.
    Opened {
        token: u32,
        slot: u32,
        local: SocketAddr,
    },
    Refused {
        token: u32,
        error: i32,
    },
    /// The command ring has room again.
    Drained,
}

/// How every record begins. `len` is that of its payload.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) kind: u32,
    pub(super) target: u32,
    pub(super) argument: u32,
    pub(super) len: u32,
}

/// A record, with its payload unless that is a stream's bytes.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub(super) head: Head,
    pub(super) words: Words,
}

impl Record {
    pub(super) const SEND: u32 = 1;

    #[inline]
    pub(super) fn new(kind: u32, target: u32, argument: u32) -> Self {
        let head = Head {
            kind,
            target,
            argument,
            len: 0,
        };
        let words = [0; MOST_WORDS];
        Self { head, words }
    }

    fn with<const N: usize>(mut self, words: [u32; N]) -> Self {
        self.words[self.head.len as usize / 4..][..N].copy_from_slice(&words);
        self.head.len += 4 * N as u32;
        self
    }

    fn with_address(self, address: SocketAddr) -> Self {
        let bits = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        let words = [96, 64, 32, 0].map(|shift| (bits >> shift) as u32);
        self.with(words).with([address.port().into()])
    }
}

pub(super) type Words = [u32; MOST_WORDS];

fn words_at<const N: usize>(words: &Words, first: usize) -> [u32; N] {
    std::array::from_fn(|index| words[first + index])
}

fn address_at(words: &Words, first: usize) -> SocketAddr {
    let [words @ .., port] = words_at::<ADDRESS_WORDS>(words, first);
    let bits = (words.iter()).fold(0, |bits, word| bits << 32 | u128::from(*word));
    SocketAddr::new(Ipv6Addr::from_bits(bits).to_canonical(), port as u16)
}

impl Command {
    #[inline(always)]
    pub(super) fn encode(self) -> Record {
        match self {
            Self::Send { slot, len } => {
                let mut record = Record::new(Record::SEND, slot, 0);
                record.head.len = len;
                record
            }
            Self::WantRoom { slot } => Record::new(2, slot, 0),
            Self::Consumed { slot, wanted } => Record::new(3, slot, wanted),
            Self::Shutdown { slot } => Record::new(4, slot, 0),
            Self::SetOptions { slot, options } => Record::new(5, slot, 0).with(options.to_words()),
            Self::Close { slot, forks } => Record::new(6, slot, forks),
            Self::Abort { slot } => Record::new(7, slot, 0),
            Self::Accept { slot } => Record::new(8, slot, 0),
            Self::Want { listener, interest } => Record::new(9, listener, interest as u32),
            Self::Connect {
                token,
                peer,
                options,
            } => (Record::new(10, token, 0).with(options.to_words())).with_address(peer),
        }
    }

    /// Few commands need `words`, which reads the payload.
    #[inline(always)]
    pub(super) fn decode(head: Head, words: impl FnOnce() -> Words) -> Option<Self> {
        let (slot, argument, len) = (head.target, head.argument, head.len);
        let options = |words: &Words| StreamOptions::from_words(words_at(words, 0));
        Some(match head.kind {
            Record::SEND => Self::Send { slot, len },
            2 => Self::WantRoom { slot },
            3 => Self::Consumed {
                slot,
                wanted: argument,
            },
            4 => Self::Shutdown { slot },
            5 => Self::SetOptions {
                slot,
                options: options(&words()),
            },
            6 => Self::Close {
                slot,
                forks: argument,
            },
            7 => Self::Abort { slot },
            8 => Self::Accept { slot },
            9 => Self::Want {
                listener: head.target,
                interest: *[Interest::None, Interest::One, Interest::All].get(argument as usize)?,
            },
            10 => {
                let words = words();
                Self::Connect {
                    token: head.target,
                    peer: address_at(&words, OPTION_WORDS),
                    options: options(&words),
                }
            }
            _ => return None,
        })
    }
}

impl Event {
    #[inline(always)]
    pub(super) fn encode(self) -> Record {
        match self {
            Self::Changed {
                slot,
                reader,
                writer,
            } => Record::new(64, slot, u32::from(reader) | u32::from(writer) << 1),
            Self::Offered { listener, offer } => Record::new(65, listener, offer.slot)
                .with([offer.serial])
                .with_address(offer.local)
                .with_address(offer.peer),
            Self::Opened { token, slot, local } => Record::new(66, token, slot).with_address(local),
            Self::Refused { token, error } => Record::new(67, token, error.cast_unsigned()),
            Self::Drained => Record::new(68, 0, 0),
        }
    }

    #[inline(always)]
    pub(super) fn decode(head: Head, words: impl FnOnce() -> Words) -> Option<Self> {
        let (target, argument) = (head.target, head.argument);
        Some(match head.kind {
            64 => Self::Changed {
                slot: target,
                reader: argument & 1 != 0,
                writer: argument & 2 != 0,
            },
            65 => {
                let words = words();
                Self::Offered {
                    listener: target,
                    offer: Offer {
                        slot: argument,
                        serial: words[0],
                        local: address_at(&words, 1),
                        peer: address_at(&words, 1 + ADDRESS_WORDS),
                    },
                }
            }
            66 => Self::Opened {
                token: target,
                slot: argument,
                local: address_at(&words(), 0),
            },
            67 => Self::Refused {
                token: target,
                error: argument.cast_signed(),
            },
            68 => Self::Drained,
            _ => return None,
        })
    }
}
