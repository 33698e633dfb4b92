//! Which stack an inspection command is about.

use std::io;

use shunt_ipc::Interface;
use shunt_ipc::inspect::{Inspector, Query, Snapshot};

#[derive(clap::Args)]
pub struct Target {
    /// The interface that the service runs on
    #[arg(long, value_name = "IF")]
    pub iface: String,
}

impl Target {
    pub fn request(&self, request: &Query) -> io::Result<Inspector> {
        Inspector::request(&interface(&self.iface)?, request)
    }

    pub fn snapshot(&self) -> io::Result<Snapshot> {
        self.request(&Query::Stats)?.read()
    }
}

pub fn interface(name: &str) -> io::Result<Interface> {
    shunt_runtime::find_interface(name).ok_or_else(|| {
        io::Error::other(format!(
            "there is no interface named {name:?}: choose from `ip -brief link`, or enter the \
                 server's network namespace"
        ))
    })
}
