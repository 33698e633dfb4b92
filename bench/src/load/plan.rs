//! What load to make.

use std::net::SocketAddr;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Plan {
    pub server: SocketAddr,
    pub request: Vec<u8>,
    pub connections: u32,
    pub pipeline: u16,
    pub close: bool,
    /// Requests a second.
    pub rate: Option<f64>,
    pub timeout: Duration,
}

impl Plan {
    /// A closed loop on connections that are kept open, with no pipelining.
    pub fn new(server: SocketAddr, request: Vec<u8>, connections: u32) -> Self {
        Self {
            server,
            request,
            connections,
            pipeline: 1,
            close: false,
            rate: None,
            timeout: Duration::from_secs(2),
        }
    }
}
