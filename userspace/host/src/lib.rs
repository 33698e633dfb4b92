//! Internal to Shunt: the kernel's view of a host, and the plan for serving on it.
//!
//! [`Facts`] are read once, and a pure function makes a [`Plan`] of them, or [`Finding`]s that say
//! what to fix. A [`Monitor`] then follows the links, addresses, routes and neighbours.

mod addresses;
mod cpus;
mod drivers;
mod facts;
mod features;
mod finding;
mod fuzz;
mod links;
mod monitor;
mod neighbours;
mod netlink;
mod network;
mod nic;
mod plan;
mod ports;
mod resolver;
mod router;
mod routes;
mod rss;
mod xdp_tx;
pub mod zone;

pub use cpus::{CpuList, pin_to};
pub use drivers::Order;
pub use facts::Facts;
pub use finding::{Finding, Fix, Level, shell_word};
pub use fuzz::read_as_netlink;
pub use links::{Link, Mac, RxDrops};
pub use monitor::{Changes, Monitor, interface_gone};
pub use network::Network;
pub use nic::Nic;
pub use plan::{DevicePlan, LargeSegments, Plan, Program, RequestedOptions};
pub use ports::address::ListenAddr;
pub use ports::kernel_connections::KernelConnections;
pub use ports::listening::{Listener, ListeningPorts};
pub use ports::local_listener::ExportedListener;
pub use ports::sources::{SourcePorts, raise_descriptor_limit};
pub use resolver::{Decision, NeighbourRequest, REPEAT_AFTER, Resolver};
pub use router::{Path, RouteLookup, Router, Scope, Source};
pub use routes::classes::{Class, Classes};
pub use rss::Rss;
pub use xdp_tx::XdpTx;
