//! What threads share. None of it makes a worker wait, or knows what a worker is made of.

pub(crate) mod cookies_sent;
pub(crate) mod directory;
pub mod doorbell;
pub(crate) mod handoff;
pub(crate) mod keys;
pub mod lifecycle;
pub(crate) mod published;
pub(crate) mod source_lists;
mod state;
pub(crate) mod untrusted;

pub(crate) use self::state::{Mailbox, Modes, RouteQuestion};
pub use self::state::{Shared, lock};
