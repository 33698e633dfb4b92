//! Internal to Shunt: isolated networks for the demo, the tests and the benchmarks.
//!
//! A [`Testbed`] is a server and a client, each in a network namespace of its own with no route
//! out, joined by a veth pair or by an impaired [`Link`]. The namespaces have no names: they last
//! only while this process or one of its children is using them, and the children die with this
//! process. So testbeds cannot clash, and not even SIGKILL leaves anything behind.
//!
//! A [`Lab`] has a [`Guest`] for its server instead: a virtual machine with a kernel and drivers of
//! its own.
//!
//! It needs root and `ip`; switching offloads, which an impaired link does, needs `ethtool`.

mod footprint;
mod guest;
mod host;
mod lab;
mod link;
mod listener;
mod machine;
mod namespace;
mod packet_socket;
mod process;
mod sys;
mod testbed;
mod unnoticed;

pub use footprint::Footprint;
pub use guest::{
    Driver, Guest, Kernel, Monitor, Nic, built_program, cached, debian_script, run_agent,
};
pub use host::Host;
pub use lab::{Lab, LabBuilder};
pub use link::{Impairment, Link, LinkCounts};
pub use listener::Listener;
pub use machine::Machine;
pub use namespace::Namespace;
pub use packet_socket::PacketSocket;
pub use process::{Process, output_of, wait_until};
pub use testbed::{Builder, Testbed};
pub use unnoticed::unnoticed;
