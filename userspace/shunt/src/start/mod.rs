//! Bringing a stack up, supervising it and ending it. None of this runs on the packet path.

mod cookies;
mod devices;
mod host_clients;
pub(crate) mod launch;
mod liveness;
pub(crate) mod preflight;
mod routing;
pub(crate) mod stack;
mod supervisor;
pub(crate) mod tap;
mod user;
mod workers;
