//! Virtual machines, by software emulation.

mod agent;
mod cache;
mod channel;
mod hardware;
mod initramfs;
mod kernel;
mod message;
mod monitor;
mod running;

pub use agent::run_agent;
pub use cache::{cached, debian_script};
pub(crate) use hardware::Hardware;
pub use hardware::{Driver, Nic};
pub(crate) use initramfs::Contents;
pub use initramfs::built_program;
pub use kernel::Kernel;
pub use monitor::Monitor;
pub use running::Guest;
