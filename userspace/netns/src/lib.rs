//! Internal to Shunt: isolated networks for the demo and the benchmarks.
//!
//! A [`Testbed`] is a server and a client, each in a network namespace of its own with no route
//! out, joined by a veth pair or by an impaired [`Link`]. The namespaces have no names: they last
//! only while this process or one of its children is using them, and the children die with this
//! process. So testbeds cannot clash, and not even SIGKILL leaves anything behind.
//!
//! It needs root and `ip`; switching offloads, which an impaired link does, needs `ethtool`.

mod host;
mod link;
mod listener;
pub mod machine;
pub mod namespace;
mod packet_socket;
pub mod process;
pub mod sys;
mod testbed;

pub use host::Host;
pub use link::{Impairment, Link, LinkCounts};
pub use listener::Listener;
pub use machine::Machine;
pub use namespace::Namespace;
pub use packet_socket::PacketSocket;
pub use process::{Process, output_of, wait_until};
pub use testbed::{Builder, Testbed};
