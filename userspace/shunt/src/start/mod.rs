//! Bringing a stack up, supervising it and ending it. None of this runs on the packet path.

mod attach;
mod cookies;
mod flood;
pub(crate) mod launch;
mod liveness;
mod placement;
pub(crate) mod stack;
mod supervisor;
pub(crate) mod tap;
mod user;
