//! The process's sockets and epoll sets, under one lock.
//!
//! Every descriptor that the program sees is a real one. A listener is a kernel socket, and an
//! epoll set is a kernel set. A stream's descriptor is a placeholder: a socket that is not connected.

mod attachment;
mod call;
mod connect;
mod descriptors;
mod epoll;
mod exec;
mod fallback;
mod fork;
mod listen;
mod poll;
mod readiness;
mod settings;
mod sleep;
mod socket;
mod transfer;

use std::os::fd::OwnedFd;

use self::attachment::Attachment;
pub use self::call::{Call, start};
pub use self::exec::{Environment, Variables};
pub use self::settings::Value;
use self::sleep::Sleepers;
pub use self::sleep::Timeout;
use self::socket::Sockets;
use crate::table::Id;

pub struct Process {
    sockets: Sockets,
    sleepers: Sleepers,
    attachment: Attachment,
    /// For IPv4 and IPv6, the socket of which an accepted stream's descriptor is a copy.
    placeholders: [Option<OwnedFd>; 2],
    /// The listeners that came through `exec`, until the first fork registers them.
    adopted: Vec<Id>,
    /// How many forks this process and its ancestors have made, up to now.
    forks: u32,
    /// How many ancestors have had this state.
    generation: u32,
    last_ticket: u64,
    /// Scratch space for the level-triggered members that an `epoll_wait` has reported.
    repeats: Vec<(Id, u64)>,
}

impl Process {
    const fn new() -> Self {
        Self {
            sockets: Sockets::new(),
            sleepers: Sleepers::new(),
            attachment: Attachment::new(),
            placeholders: [None, None],
            adopted: Vec::new(),
            forks: 0,
            generation: 0,
            last_ticket: 0,
            repeats: Vec::new(),
        }
    }
}
