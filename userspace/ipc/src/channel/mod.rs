//! A channel: the memory that one process shares with one worker.
//!
//! | Part | Written by | Holds |
//! |---|---|---|
//! | Header | Both | The rings' positions, and who sleeps |
//! | Command ring | The process | [`Command`]s, including the bytes to send |
//! | Event ring | The worker | [`Event`]s |
//! | Slots | Both | The state of each stream |
//! | Receive blocks | The worker | Bytes that have arrived, in one circular block for each stream |
//!
//! The layout is part of the protocol, and changes only with [`VERSION`](crate::control::VERSION).
//! The worker trusts none of it. It keeps its own copy of all that it writes, checks all that it
//! reads, and reaches the memory only through atomics and copies.

mod layout;
mod memory;
mod options;
mod records;
mod ring;
mod slot;

pub use self::layout::{Geometry, Header, Region, SMALLEST_BLOCK};
pub use self::options::{Keepalive, StreamOptions};
pub use self::records::{Command, Event, Interest, Offer};
pub(crate) use self::ring::total_len;
pub use self::ring::{Consumer, Corrupt, LONGEST_PAYLOAD, Producer};
pub use self::slot::{Block, Claim, Cursor, Progress, Slot};
