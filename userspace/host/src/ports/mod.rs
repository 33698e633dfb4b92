//! Ports: reserved in the kernel, so that nobody else uses them, and steered to our queues.

pub(crate) mod address;
pub(crate) mod doors;
pub(crate) mod listening;
mod reservation;
pub(crate) mod sources;
