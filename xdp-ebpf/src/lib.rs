//! Internal to Shunt: the XDP steering program and its loader.
//!
//! The program (`bpf/steer.c`) redirects TCP for the steered addresses and ports, and ICMP errors
//! about it, to the AF_XDP socket of the queue that the frame arrived on. The kernel gets the rest.
//! For listeners it can also filter by source prefix, and answer SYNs with cookies by itself.

mod address_map;
mod admission;
mod attach;
mod clock;
mod counters;
mod dispatcher;
mod error;
mod layout;
mod mode;
mod objects;
mod prefix;
mod replies;
mod steering;
mod sys;
mod targets;

pub use attach::Attachment;
pub use counters::{Counter, Counters};
pub use dispatcher::{Hook, check_sharing};
pub use error::Error;
pub use layout::{MAX_DEVICES, MAX_QUEUES, MAX_ROUTES, MAX_SOURCE_RULES, Verdict};
pub use mode::{Mode, ModeRequest};
pub use prefix::{Prefix, PrefixError, number_of};
pub use replies::{ReplyHop, ReplyRoute};
pub use steering::{Action, CookieSettings, Device, LoadOptions, Steering, TestOutcome};
pub use targets::{Holder, Role, Target};
