//! Containers with bounded memory and bounded work per packet.

mod external;
mod flow_table;
mod pool;
mod range_set;
mod receive_buffer;
mod ring;
mod send_queue;
mod slab;
#[cfg(test)]
mod tests;
mod wheel;

pub(crate) use external::ExternalBytes;
pub(crate) use flow_table::{Entry, FlowTable, folded_product};
pub(crate) use pool::{BufferPool, FreeList};
pub(crate) use range_set::RangeSet;
pub(crate) use receive_buffer::ReceiveBuffer;
pub(crate) use send_queue::SendQueue;
pub(crate) use slab::Slab;
pub(crate) use wheel::Wheel;

/// Address space for `capacity` entries. Pages become resident only as they are used.
pub(crate) fn reserve<T>(capacity: usize) -> Vec<T> {
    let mut table = Vec::with_capacity(capacity);
    shunt_memory::prefer_huge_pages(table.spare_capacity_mut());
    table
}
