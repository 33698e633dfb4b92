//! Internal to Shunt: the kernel's view of a host, and the plan for serving on it.
//!
//! [`Facts`] are read once, and a pure function makes a [`Plan`] of them, or [`Finding`]s that say
//! what to mend. A [`Monitor`] then follows the links, addresses, routes and neighbours.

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
mod way_back;

pub use cpus::{CpuList, pin_to};
pub use drivers::Order;
pub use facts::Facts;
pub use finding::{Finding, Fix, Level, shell_word};
pub use fuzz::read_as_netlink;
pub use links::{Link, Losses, Mac};
pub use monitor::{Changes, Monitor, interface_gone};
pub use network::Network;
pub use nic::Nic;
pub use plan::{DevicePlan, Plan, Program, Wishes};
pub use ports::address::ListenAddr;
pub use ports::doors::LentDoor;
pub use ports::listening::{Listener, ListeningPorts};
pub use ports::sources::SourcePorts;
pub use resolver::{REPEAT_AFTER, Resolver, Verdict, Wanted};
pub use router::{Answer, Path, Router, Scope, Source};
pub use routes::classes::{Class, Classes};
pub use way_back::WayBack;
