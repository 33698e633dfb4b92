//! The entries for the limits for each client.

use super::{Setting, many, one, with};
use crate::config::values::{count, prefix_length, rate};

pub(super) const LIMITS: &[Setting] = &[
    one(
        "max-connections-per-client",
        "N",
        "One client's open connections, on all workers together [default: off]",
        |builder, text| match text {
            "off" => Ok(with(builder, |it| {
                it.settings.engine.clients.max_connections = None
            })),
            _ => Ok(builder.max_connections_per_client(count(text)?)),
        },
    ),
    one(
        "max-connection-rate-per-client",
        "RATE",
        "One client's new connections, as in 20/s or 100/m [default: off]",
        |builder, text| match text {
            "off" => Ok(with(builder, |it| {
                let limits = &mut it.settings.engine.clients;
                (limits.rate, limits.burst) = (None, None);
            })),
            _ => {
                rate(text).map(|(number, per)| builder.max_connection_rate_per_client(number, per))
            }
        },
    ),
    one(
        "connection-burst-per-client",
        "N",
        "New connections that a client may open at once [default: the number in the rate]",
        |builder, text| match text {
            "auto" => Ok(with(builder, |it| it.settings.engine.clients.burst = None)),
            _ => Ok(builder.connection_burst_per_client(count(text)?)),
        },
    ),
    one(
        "client-ipv4-prefix-length",
        "BITS",
        "IPv4 addresses in a prefix of this length are one client [default: 32]",
        |builder, text| Ok(builder.client_ipv4_prefix_length(prefix_length(text)?)),
    ),
    one(
        "client-ipv6-prefix-length",
        "BITS",
        "IPv6 addresses in a prefix of this length are one client [default: 64]",
        |builder, text| Ok(builder.client_ipv6_prefix_length(prefix_length(text)?)),
    ),
    many(
        "exempt-clients",
        "PREFIX",
        "Sources that these limits do not apply to, such as load balancers; may repeat",
        |builder| builder.settings.defences.exempt.clear(),
        |builder, text| Ok(builder.exempt_clients(text.parse()?)),
    ),
];
