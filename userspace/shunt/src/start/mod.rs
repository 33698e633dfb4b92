//! Bringing a stack up, supervising it and ending it. None of this runs on the packet path.

mod cookies;
mod devices;
pub(crate) mod estate;
mod host_clients;
pub(crate) mod launch;
mod liveness;
pub(crate) mod preflight;
pub(crate) mod replace;
mod routing;
pub(crate) mod stack;
mod supervisor;
pub(crate) mod tap;
pub(crate) mod trust;
mod user;
mod workers;
