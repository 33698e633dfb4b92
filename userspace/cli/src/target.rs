//! Which stack an inspection command is about.

use std::io;

use shunt::internal::{Client, Request, Snapshot};

#[derive(clap::Args)]
pub struct Target {
    /// The interface that the service runs on
    #[arg(long, value_name = "IF")]
    pub iface: String,
}

impl Target {
    pub fn request(&self, request: &Request) -> io::Result<Client> {
        Client::request(&self.iface, request)
    }

    pub fn snapshot(&self) -> io::Result<Snapshot> {
        self.request(&Request::Stats)?.read()
    }
}
