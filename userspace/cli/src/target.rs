//! Which stack an inspection command is about.

use std::io;

use shunt_ipc::inspect::{Client, Request, Snapshot};

#[derive(clap::Args)]
pub struct Target {
    /// The interface that the service runs on
    #[arg(long, value_name = "IF")]
    pub iface: String,
}

impl Target {
    pub fn request(&self, request: &Request) -> io::Result<Client> {
        let interface = shunt_runtime::find_interface(&self.iface).ok_or_else(|| {
            io::Error::other(format!(
                "there is no interface named {:?}: choose from `ip -brief link`, or enter the \
                 server's network namespace",
                self.iface
            ))
        })?;
        Client::request(&interface, request)
    }

    pub fn snapshot(&self) -> io::Result<Snapshot> {
        self.request(&Request::Stats)?.read()
    }
}
