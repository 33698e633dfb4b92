//! Shares the XDP hook with other programs, by the protocol of libxdp's dispatcher.
//!
//! The dispatcher is the program on the hook. It calls up to ten *components*, which are
//! extensions (`freplace`) pinned in the BPF file system. It never changes: whoever adds or removes
//! a component builds a new dispatcher, and swaps it for the old one through netlink.
//!
//! A pinned component outlives its process. Ours therefore steers only while a socket of its
//! process is open (`owner` in `bpf/maps.h`), and the next start removes one that is stale.
//!
//! In a hot restart the new process adds its component in front of the old one, and enables it at
//! the swap. The old one stays enabled until the commit, so it gets the frames again at once if the
//! new process dies.

mod chain;
mod config;
mod hook;
mod member;
mod netlink;
mod pins;

pub(crate) use self::chain::remove_stale;
pub use self::hook::Hook;
pub(crate) use self::hook::narrow;
pub use self::member::check_sharing;
pub(crate) use self::member::{Member, Registration};
