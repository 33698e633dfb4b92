//! Outgoing connections: a route, a source address and a source port for each.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use shunt_host::{NeighbourRequest, Router, Source, zone};
use shunt_tcp::{ConnId, OpenError, SocketOptions};
use shunt_wire::FlowKey;

use super::Datapath;
use super::cursor::{PortCursor, PortSupply};
use crate::errors::from_open;

use crate::shared::{Shared, lock};

/// After a search that found no free tuple, the next is put off by this much for each that was
/// tried. Then searching cannot take more than a small part of the worker's time.
const PAUSE_PER_TUPLE: Duration = Duration::from_micros(1);
const MOST_ANSWERS: usize = 1024;

pub(super) struct Connector {
    cursor: PortCursor,
    /// Opened at the first use, since `connect` must know the source address before it returns.
    router: Option<Router>,
    /// The kernel's answers, and the version of the routes that they are for.
    answers: (HashMap<SocketAddr, Option<Source>>, u64),
    /// Those of the connection that is being opened.
    sources: Vec<IpAddr>,
    exhausted_until: Option<(SocketAddr, Instant)>,
}

impl Connector {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            cursor: PortCursor::new(now),
            router: None,
            answers: Default::default(),
            sources: Vec::new(),
            exhausted_until: None,
        }
    }
}

impl PortSupply for &Shared {
    fn reserve_more(&mut self, ports: &mut Vec<u16>) {
        lock(&self.source_ports).grow(&self.steering, ports);
    }

    fn everyones(&mut self) -> Vec<u16> {
        lock(&self.source_ports).all().collect()
    }
}

impl Datapath {
    pub fn connect(&mut self, remote: SocketAddr, options: &SocketOptions) -> io::Result<ConnId> {
        let remote = zone::canonical(remote);
        if zone::is_foreign(remote, self.shared.zone) {
            let interface = &self.shared.settings.interface;
            let message = format!("the zone of {remote} is not {interface}: use a kernel socket");
            return Err(io::Error::new(ErrorKind::NetworkUnreachable, message));
        }
        self.route(remote)?;
        self.undrained.get_or_insert(0);
        let (connector, clock) = (&mut self.connector, &self.clock);
        let paused = |(exhausted, until)| exhausted == remote && clock.now < until;
        if !connector.exhausted_until.is_some_and(paused) {
            let attempt = |local_port, source: usize| {
                let flow = FlowKey {
                    local: connector.sources[source].into(),
                    remote: remote.ip().into(),
                    local_port,
                    remote_port: remote.port(),
                };
                match self.engine.connect(flow, options, clock.engine_now) {
                    Err(OpenError::AddressInUse) => None,
                    result => Some(result),
                }
            };
            let sources = connector.sources.len();
            if let Some(result) =
                connector
                    .cursor
                    .find(sources, clock.now, &mut &*self.shared, attempt)
            {
                return result
                    .map_err(|error| from_open(error, format_args!("cannot connect to {remote}")));
            }
            let pause = PAUSE_PER_TUPLE * connector.cursor.tuples(sources) as u32;
            connector.exhausted_until = Some((remote, clock.now + pause));
        }
        self.counters.source_ports_exhausted += 1;
        Err(io::Error::new(
            ErrorKind::AddrNotAvailable,
            format!(
                "no source port is free for {remote}: close connections, or add source addresses \
                 or ports"
            ),
        ))
    }

    /// Finds the source addresses for a destination, and has its next hop resolved.
    fn route(&mut self, remote: SocketAddr) -> io::Result<()> {
        let (connector, network) = (&mut self.connector, &self.io.routes.network);
        let (interface, destination) = (&self.shared.settings.interface, remote.ip());
        let configured = self.shared.settings.source_addresses.iter();
        connector.sources.clear();
        connector
            .sources
            .extend(configured.filter(|source| source.is_ipv4() == destination.is_ipv4()));

        let (answers, version) = &mut connector.answers;
        if std::mem::replace(version, network.routes_version) != *version
            || answers.len() > MOST_ANSWERS
        {
            answers.clear();
        }
        let router = match &mut connector.router {
            Some(router) => router,
            none => none.insert(Router::open()?),
        };
        let ask = || router.source(network, connector.sources.first().copied(), remote);
        let Some(source) = *answers.entry(remote).or_insert_with(ask) else {
            let is_ours = destination.is_loopback()
                || destination.is_unspecified()
                || network.is_local(destination);
            let message = match is_ours || destination.is_multicast() {
                true => format!(
                    "{destination} is not another host on {interface}: choose one, or use a kernel socket"
                ),
                false => format!(
                    "there is no route to {destination} through {interface}: see `ip route get {destination}`"
                ),
            };
            return Err(io::Error::new(ErrorKind::NetworkUnreachable, message));
        };
        if connector.sources.is_empty() {
            connector.sources.push(source.address.ok_or_else(|| {
                io::Error::new(
                    ErrorKind::AddrNotAvailable,
                    format!("{interface} has no address from which to reach {destination}"),
                )
            })?);
        }
        self.io.routes.report(NeighbourRequest {
            address: source.next_hop,
            essential: true,
        });
        Ok(())
    }
}
