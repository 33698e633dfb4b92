//! Outgoing connections: a route, a source address and a source port for each.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use shunt_tcp::{ConnId, Egress, OpenError, SocketOptions};
use shunt_wire::FlowKey;

use super::Datapath;
use crate::errors::from_open;
use crate::kernel::resolver::Wanted;
use crate::ports::cursor::{PortCursor, PortSupply};
use crate::shared::{Shared, lock};

/// After a search that found no free tuple, the next is put off by this much for each that was
/// tried. Then searching cannot take more than a small part of the worker's time.
const PAUSE_PER_TUPLE: Duration = Duration::from_micros(1);

pub(super) struct Dialer {
    cursor: PortCursor,
    /// The destination and routing epoch for which `sources` holds.
    routed: Option<(IpAddr, u16)>,
    sources: Vec<IpAddr>,
    exhausted_until: Option<(SocketAddr, Instant)>,
}

impl Dialer {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            cursor: PortCursor::new(now),
            routed: None,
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
    pub(crate) fn connect(
        &mut self,
        remote: SocketAddr,
        options: &SocketOptions,
    ) -> io::Result<ConnId> {
        let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
        self.route(remote.ip())?;
        self.undrained.get_or_insert(0);
        let (dialer, clock) = (&mut self.dialer, &self.clock);
        let paused = |(exhausted, until)| exhausted == remote && clock.now < until;
        if !dialer.exhausted_until.is_some_and(paused) {
            let attempt = |local_port, source: usize| {
                let flow = FlowKey {
                    local: dialer.sources[source].into(),
                    remote: remote.ip().into(),
                    local_port,
                    remote_port: remote.port(),
                };
                match self.engine.connect(flow, options, clock.engine_now) {
                    Err(OpenError::AddressInUse) => None,
                    result => Some(result),
                }
            };
            let sources = dialer.sources.len();
            if let Some(result) =
                dialer
                    .cursor
                    .find(sources, clock.now, &mut &*self.shared, attempt)
            {
                return result
                    .map_err(|error| from_open(error, format_args!("cannot connect to {remote}")));
            }
            let pause = PAUSE_PER_TUPLE * dialer.cursor.tuples(sources) as u32;
            dialer.exhausted_until = Some((remote, clock.now + pause));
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
    fn route(&mut self, destination: IpAddr) -> io::Result<()> {
        let key = Some((destination, self.edge.routing_epoch()));
        if self.dialer.routed == key {
            return Ok(());
        }
        self.dialer.routed = None;
        let (network, interface) = (&self.edge.network, &self.shared.settings.interface);
        let unreachable = |message| io::Error::new(ErrorKind::NetworkUnreachable, message);
        if destination.is_loopback()
            || destination.is_unspecified()
            || destination.is_multicast()
            || network.has_address(destination)
        {
            return Err(unreachable(format!(
                "{destination} is not another host on {interface}: use a kernel socket for it"
            )));
        }
        let next_hop = network.next_hop(destination, 0).ok_or_else(|| {
            unreachable(format!(
                "there is no route to {destination} through {interface}: see `ip route`"
            ))
        })?;

        let sources = &mut self.dialer.sources;
        let configured = self.shared.settings.source_addresses.iter();
        sources.clear();
        sources.extend(configured.filter(|source| source.is_ipv4() == destination.is_ipv4()));
        if sources.is_empty() {
            sources.push(network.source_for(destination).ok_or_else(|| {
                io::Error::new(
                    ErrorKind::AddrNotAvailable,
                    format!("{interface} has no address from which to reach {destination}"),
                )
            })?);
        }
        self.edge.report(Wanted {
            address: next_hop,
            essential: true,
        });
        self.dialer.routed = key;
        Ok(())
    }
}
