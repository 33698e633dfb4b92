//! Internal to Shunt: talking to a running stack from another process.
//!
//! Both ends of each socket use this crate. It depends on none of the stack, so a client builds
//! without aya or clang.
//!
//! | Module | Job |
//! |---|---|
//! | `client` | Listeners and streams on a daemon, for any runtime |
//! | `control` | The daemon's control socket |
//! | `channel` | The memory that a process shares with one worker |
//! | `inspect` | The inspection socket |
//! | `program` | Whether a program can be attached by the preload library |

pub mod channel;
pub mod client;
pub mod control;
pub mod descriptors;
pub mod inspect;
mod interface;
#[cfg(feature = "program")]
pub mod program;
mod trust;

pub use interface::{Interface, Service, abstract_address};
pub use trust::{Peer, printable};
