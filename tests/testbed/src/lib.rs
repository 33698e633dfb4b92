//! Internal to Shunt: isolated networks and virtual machines for the tests.
//!
//! It adds to the namespaces of `shunt-netns`, which it re-exports. A [`Lab`] is like a [`Testbed`],
//! but has a [`Guest`] for its server: a virtual machine with a kernel and drivers of its own.

mod footprint;
mod guest;
mod lab;
mod reset;
mod seccomp;
mod unnoticed;

pub use footprint::Footprint;
pub use guest::{
    Driver, Guest, Kernel, Monitor, Nic, built_program, cached, debian_script, run_agent,
};
pub use lab::{Lab, LabBuilder};
pub use reset::reset;
pub use seccomp::fail_system_call;
pub use shunt_netns::*;
pub use unnoticed::unnoticed;
