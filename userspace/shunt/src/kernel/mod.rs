//! What the kernel knows about our interface: its link, addresses, routes and neighbours.

pub(crate) mod messages;
pub(crate) mod monitor;
mod netlink;
pub(crate) mod resolver;
pub(crate) mod routes;
pub(crate) mod way_back;
