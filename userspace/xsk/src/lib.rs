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
//!
//! The rings alone say where each frame is, so another process can go on serving a queue.

mod mapping;
mod memory_link;
mod open;
mod options;
mod receive;
mod ring;
mod socket;
mod sys;
mod transmit;

pub use memory_link::{MemoryNic, serve_memory_link};
pub use open::{OpenError, bind, open};
pub use options::{CopyMode, LARGEST_SINGLE_BUFFER_MTU, LINK_OVERHEAD, Options};
pub use receive::{BATCH, Batch, LONGEST_FRAME, ReceiveCounters, Receiver};
pub use socket::Socket;
pub use sys::kernel_has_multi_buffer;
pub use transmit::{Flush, KICK_AGAIN_AFTER, TransmitCounters, Transmitter};
