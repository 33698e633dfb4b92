//! Everything that happens off the packet path: starting, following the kernel, and stopping.

mod attach;
pub(crate) mod launch;
pub(crate) mod lifecycle;
pub(crate) mod placement;
pub(crate) mod shared;
mod supervisor;
