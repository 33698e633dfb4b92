//! Ports: reserved in the kernel, so that nobody else uses them, and steered to our queues.

pub(crate) mod address;
pub(crate) mod kernel_connections;
pub(crate) mod listening;
pub(crate) mod local_listener;
mod reservation;
pub(crate) mod sources;
