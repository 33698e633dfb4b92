//! Internal to Shunt: the XDP steering program and its loader.
//!
//! The program (`bpf/steer.c`) redirects TCP for the steered addresses and ports, and ICMP errors
//! about it, to the AF_XDP socket of the queue that the frame arrived on. The kernel gets the rest.
//! For listeners it can also filter by source prefix, and answer SYNs with cookies by itself.

mod attach;
mod counters;
mod error;
mod filter;
mod layout;
mod steering;
mod targets;

pub use attach::{Attachment, Mode, ModeRequest};
pub use counters::{Counter, Counters};
pub use error::Error;
pub use filter::{Prefix, PrefixError};
pub use steering::{Action, CookieSettings, LoadOptions, MAX_QUEUES, Steering, TestOutcome};
pub use targets::Role;
