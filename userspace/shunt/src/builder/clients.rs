//! The limits for each client.

use std::time::Duration;

use shunt_tcp::ConnectionRate;

use super::Builder;
use crate::Prefix;

/// Limits for each client. They are off by default, and hold for all workers and ports together.
///
/// Only a completed handshake counts. At a limit, the client's handshakes get no answer, so it
/// tries again. Outgoing connections and clients on the same host are not limited.
///
/// ```
/// # use std::time::Duration;
/// let builder = shunt::Builder::new("eth0")
///     .max_connections_per_client(100)
///     .max_connection_rate_per_client(20, Duration::from_secs(1))
///     .exempt_clients("10.1.0.0/24".parse()?);
/// # Ok::<(), std::io::Error>(())
/// ```
impl Builder {
    /// Limits one client's open connections.
    pub fn max_connections_per_client(mut self, connections: u32) -> Self {
        self.settings.engine.clients.max_connections = Some(connections);
        self
    }

    /// Limits one client's new connections to an average of `connections` in each period of `per`,
    /// which is at most a day.
    pub fn max_connection_rate_per_client(mut self, connections: u32, per: Duration) -> Self {
        self.settings.engine.clients.rate = Some(ConnectionRate { connections, per });
        self
    }

    /// Sets how many connections a client may open at once before
    /// [the rate](Self::max_connection_rate_per_client) applies. The default is the rate's number
    /// of connections.
    pub fn connection_burst_per_client(mut self, connections: u32) -> Self {
        self.settings.engine.clients.burst = Some(connections);
        self
    }

    /// Counts the IPv4 addresses in a prefix of this length as one client. The default is 32.
    pub fn client_ipv4_prefix_length(mut self, length: u8) -> Self {
        self.settings.engine.clients.ipv4_prefix_length = length;
        self
    }

    /// Counts the IPv6 addresses in a prefix of this length as one client. The default is 64.
    pub fn client_ipv6_prefix_length(mut self, length: u8) -> Self {
        self.settings.engine.clients.ipv6_prefix_length = length;
        self
    }

    /// Exempts these sources, such as load balancers, from the limits for each client. Call it
    /// again to exempt more.
    pub fn exempt_clients(mut self, sources: Prefix) -> Self {
        self.settings.defences.exempt.push(sources.0);
        self
    }
}
