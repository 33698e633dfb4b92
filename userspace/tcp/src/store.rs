//! Containers with bounded memory and bounded work per packet.

mod flow_table;
mod pool;
mod range_set;
mod receive_buffer;
mod send_queue;
mod slab;
#[cfg(test)]
mod tests;
mod wheel;

pub(crate) use flow_table::{Entry, FlowTable};
pub(crate) use pool::{BufferPool, Spares};
pub(crate) use range_set::RangeSet;
pub(crate) use receive_buffer::ReceiveBuffer;
pub(crate) use send_queue::SendQueue;
pub(crate) use slab::Slab;
pub(crate) use wheel::Wheel;
