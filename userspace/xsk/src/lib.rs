//! Internal to Shunt: AF_XDP sockets, their rings and their frames.
//!
//! All `unsafe` access to frames lives in this crate. Each queue has a UMEM of its own, split once
//! into receive and transmit frames, so neither direction can starve the other and every frame is
//! in exactly one place:
//!
//! ```text
//! receive:   fill ring -> kernel -> RX ring -> Batch -> fill ring
//! transmit:  free -> staged -> TX ring -> kernel -> completion ring -> free
//! ```

mod nic;
mod open;
mod options;
mod receive;
mod sys;
mod transmit;

pub use nic::{Channels, Nic, Offloads, XdpState, kernel_has_multi_buffer, kernel_version};
pub use open::{OpenError, open};
pub use options::{CopyMode, LARGEST_SINGLE_BUFFER_MTU, LINK_OVERHEAD, Options};
pub use receive::{BATCH, Batch, ReceiveCounters, Receiver};
pub use transmit::{Flush, TransmitCounters, Transmitter};
