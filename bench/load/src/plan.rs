//! What load to make.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::mix::Mix;
use super::tcp::Framing;
use super::tls::Connector;

#[derive(Clone, Debug)]
pub enum Protocol {
    Http1,
    Http2 { streams: u16 },
    Tcp(Framing),
}

impl Protocol {
    /// As the JSON report has it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Http1 => "http/1.1",
            Self::Http2 { .. } => "h2",
            Self::Tcp(_) => "tcp",
        }
    }

    pub fn streams(&self) -> u16 {
        match self {
            Self::Http2 { streams } => *streams,
            _ => 1,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub server: SocketAddr,
    pub protocol: Protocol,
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
    /// A closed loop of HTTP/1.1 on connections that are kept open, with no pipelining.
    pub fn new(server: SocketAddr, request: Vec<u8>, connections: u32) -> Self {
        Self {
            server,
            protocol: Protocol::Http1,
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

/// When a run ends by itself: at whichever of the two comes first.
#[derive(Clone, Copy, Default)]
pub struct Bounds {
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
}
