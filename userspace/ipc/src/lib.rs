//! Internal to Shunt: talking to a running stack from another process.
//!
//! Both ends of each socket use this crate. It depends on none of the stack, so a client builds
//! without aya or clang.

pub mod inspect;
mod interface;
mod trust;

pub use interface::{Interface, Service, abstract_address};
pub use trust::{Peer, printable};
