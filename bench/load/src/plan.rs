//! What load to make.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::mix::Mix;
use super::tls::Connector;

#[derive(Clone, Debug)]
pub struct Plan {
    pub server: SocketAddr,
    pub request: Vec<u8>,
    /// Sent in place of `request`.
    pub mix: Option<Arc<Mix>>,
    pub tls: Option<Connector>,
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
            mix: None,
            tls: None,
            connections,
            pipeline: 1,
            close: false,
            rate: None,
            timeout: Duration::from_secs(2),
        }
    }
}
