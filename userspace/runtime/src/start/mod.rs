//! Bringing a stack up, supervising it and ending it. None of this runs on the packet path.

mod cookies;

pub(crate) mod launch;
mod liveness;
mod local_listeners;
pub(crate) mod memory_link;
pub(crate) mod preflight;

mod routing;
pub(crate) mod stack;
mod supervisor;
mod syn_loss;
pub(crate) mod tap;

mod user;
mod workers;
