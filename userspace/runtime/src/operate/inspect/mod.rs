//! The stack's end of the inspection socket. `shunt_ipc::inspect` has the protocol.

mod frames;
pub(super) mod listing;
mod lists;
pub(super) mod server;
mod snapshot;
