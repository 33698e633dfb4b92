//! `shunt run` with the system's own programs. These tests need root.
//!
//! `make test-programs` also runs the ignored ones, which need more servers installed.

mod command;
mod differential;
mod library;
mod nginx;
mod other_servers;
mod private_daemon;
mod redis;
mod shared_daemon;
mod supervisors;

mod support {
    pub mod clients;
    pub mod servers;
    pub mod site;
}
