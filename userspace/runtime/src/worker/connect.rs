//! Outgoing connections: a route, a source address and a source port for each.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use shunt_host::{NeighbourRequest, Source, zone};
use shunt_tcp::{CloseReason, ConnId, Engine, OpenError, SocketOptions};
use shunt_wire::FlowKey;

use super::Datapath;
use super::cursor::{PortCursor, PortSupply};
use super::source::{SourceAnswer, SourceLookups, Waiter};
use crate::errors::from_open;
use crate::shared::{Shared, lock};

/// After a search that found no free tuple, the next is put off by this much for each that was
/// tried. Then searching cannot take more than a small part of the worker's time.
const PAUSE_PER_TUPLE: Duration = Duration::from_micros(1);

pub(super) struct Connector {
    cursor: PortCursor,
    lookups: SourceLookups,
    /// Those of the connection that is being opened.
    sources: Vec<IpAddr>,
    exhausted_until: Option<(SocketAddr, Instant)>,
}

impl Connector {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            cursor: PortCursor::new(now),
            lookups: SourceLookups::default(),
            sources: Vec::new(),
            exhausted_until: None,
        }
    }
}

impl PortSupply for &Shared {
    fn reserve_more(&mut self, ports: &mut Vec<u16>) {
        let mut reserved = lock(&self.source_ports);
        // The hash gives each tuple to one worker, so all go through the same list.
        if self.plan.rss.is_some() && reserved.all().len() > ports.len() {
            ports.extend(reserved.all().skip(ports.len()));
        } else {
            reserved.grow(&self.steering, ports);
        }
    }

    fn everyones(&mut self) -> Vec<u16> {
        lock(&self.source_ports).all().collect()
    }
}

impl Datapath {
    /// Opens a connection at once. If the kernel has yet to be asked about `remote`, the connection
    /// starts with the likeliest source address, and its SYN waits for the answer.
    pub fn connect(&mut self, remote: SocketAddr, options: &SocketOptions) -> io::Result<ConnId> {
        let remote = self.normal(remote);
        if let Some(answer) = self.known_source(remote) {
            return self.connect_from(&answer, remote, options);
        }
        let network = &self.io.routes.network;
        if !network.routed.may_contain(remote.ip()) {
            return Err(self.no_route(remote));
        }
        let likeliest = self.connector.lookups.likeliest(network, remote);
        self.choose_sources(Some(likeliest), remote);
        let id = self.open(remote, options)?;
        self.io.routes.set_held(remote, true);
        self.wait_for_source(remote, Waiter::Connection(id));
        Ok(id)
    }

    /// The answer for [`connect_from`](Self::connect_from), if the kernel need not be asked.
    pub fn known_source(&self, remote: SocketAddr) -> Option<SourceAnswer> {
        let (remote, network) = (self.normal(remote), &self.io.routes.network);
        let known = self.connector.lookups.get(remote, network.routes_version);
        known.or_else(|| {
            let is_elsewhere =
                zone::is_foreign(remote, self.shared.zone) || self.is_no_other_host(remote.ip());
            is_elsewhere.then_some(SourceAnswer::NoRoute)
        })
    }

    /// Has the supervisor ask the kernel about `remote`. `then` runs in a later turn.
    pub fn look_up_source(
        &mut self,
        remote: SocketAddr,
        then: impl FnOnce(SourceAnswer) + Send + 'static,
    ) {
        self.wait_for_source(self.normal(remote), Waiter::Callback(Box::new(then)));
    }

    pub fn connect_from(
        &mut self,
        answer: &SourceAnswer,
        remote: SocketAddr,
        options: &SocketOptions,
    ) -> io::Result<ConnId> {
        let remote = self.normal(remote);
        self.use_source(answer, remote)?;
        self.open(remote, options)
    }

    fn wait_for_source(&mut self, remote: SocketAddr, waiter: Waiter) {
        if self.connector.lookups.add_waiter(remote, waiter) {
            self.shared.source_queries.push((self.index, remote));
            self.shared.supervisor.ring();
        }
    }

    /// Takes the kernel's answer for that `version` of the routes.
    pub(crate) fn learn_source(
        &mut self,
        remote: SocketAddr,
        version: u64,
        found: io::Result<Option<Source>>,
    ) {
        let answer = match found {
            Ok(source) => source.map_or(SourceAnswer::NoRoute, SourceAnswer::Found),
            Err(error) => SourceAnswer::Failed(error.raw_os_error().unwrap_or(libc::EIO)),
        };
        self.io.routes.set_held(remote, false);
        for waiter in self.connector.lookups.learn(remote, version, answer) {
            match waiter {
                Waiter::Callback(then) => then(answer),
                Waiter::Connection(id) => {
                    if let Err(error) = self.correct_source(id, &answer, remote) {
                        tracing::debug!("{error}");
                        let reason = match answer {
                            SourceAnswer::NoRoute => CloseReason::NoRoute,
                            _ => CloseReason::NoSource,
                        };
                        self.engine.fail_open(id, reason);
                    }
                }
            }
        }
    }

    fn correct_source(
        &mut self,
        id: ConnId,
        answer: &SourceAnswer,
        remote: SocketAddr,
    ) -> io::Result<()> {
        let Some(flow) = self.engine.opening_flow(id) else {
            return Ok(());
        };
        self.use_source(answer, remote)?;
        if self.connector.sources.contains(&flow.local.to_ip()) {
            return Ok(());
        }
        self.find_tuple(remote, |engine, flow| engine.rebind(id, flow))
    }

    /// Sets the source addresses for a destination, and has its next hop resolved.
    fn use_source(&mut self, answer: &SourceAnswer, remote: SocketAddr) -> io::Result<()> {
        let source = match *answer {
            SourceAnswer::Found(source) => source,
            SourceAnswer::NoRoute => return Err(self.no_route(remote)),
            SourceAnswer::Failed(code) => {
                let error = io::Error::from_raw_os_error(code);
                let message = format!("cannot look up the route to {remote}: {error}");
                return Err(io::Error::new(error.kind(), message));
            }
        };
        self.choose_sources(source.address, remote);
        if self.connector.sources.is_empty() {
            let (interface, destination) = (&self.shared.settings.interface, remote.ip());
            let message = format!("{interface} has no address from which to reach {destination}");
            return Err(io::Error::new(ErrorKind::AddrNotAvailable, message));
        }
        self.io.routes.report(NeighbourRequest {
            address: source.next_hop,
            essential: true,
        });
        Ok(())
    }

    /// The configured addresses go before the kernel's choice.
    fn choose_sources(&mut self, of_kernel: Option<IpAddr>, remote: SocketAddr) {
        let sources = &mut self.connector.sources;
        sources.clear();
        sources.extend(self.shared.settings.sources_for(remote));
        if sources.is_empty() {
            sources.extend(of_kernel);
        }
    }

    fn open(&mut self, remote: SocketAddr, options: &SocketOptions) -> io::Result<ConnId> {
        let now = self.clock.engine_now;
        // A search for a tuple may reserve more ports, so it must not begin in vain.
        let allowed = self.engine.may_connect(now).and(match remote.port() {
            0 => Err(OpenError::InvalidAddress),
            _ => Ok(()),
        });
        allowed.map_err(|error| from_open(error, format_args!("cannot connect to {remote}")))?;
        self.undrained.get_or_insert(0);
        self.find_tuple(remote, |engine, flow| engine.connect(flow, options, now))
    }

    /// Offers `take` one source address and port after another, until it finds a pair free.
    fn find_tuple<T>(
        &mut self,
        remote: SocketAddr,
        take: impl Fn(&mut Engine, FlowKey) -> Result<T, OpenError>,
    ) -> io::Result<T> {
        let (connector, now) = (&mut self.connector, self.clock.now);
        let paused = |(exhausted, until)| exhausted == remote && now < until;
        if !connector.exhausted_until.is_some_and(paused) {
            let attempt = |port, source: usize| {
                let flow = FlowKey::new((connector.sources[source], port).into(), remote);
                match take(&mut self.engine, flow) {
                    Err(OpenError::AddressInUse) => None,
                    result => Some(result),
                }
            };
            let (sources, plan) = (connector.sources.len(), &self.shared.plan);
            let reaches_our_queue = |port, source: usize| {
                let local = SocketAddr::new(connector.sources[source], port);
                let queue = plan.rss.as_ref().map(|rss| rss.queue_of(remote, local));
                queue.is_none_or(|queue| queue as usize % plan.cpus.len() == self.index)
            };
            if let Some(result) =
                connector
                    .cursor
                    .find(sources, now, &mut &*self.shared, reaches_our_queue, attempt)
            {
                return result
                    .map_err(|error| from_open(error, format_args!("cannot connect to {remote}")));
            }
            let pause = PAUSE_PER_TUPLE * connector.cursor.tuples(sources) as u32;
            connector.exhausted_until = Some((remote, now + pause));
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

    /// One form for each destination: IPv4 is not mapped, and only a foreign zone is kept.
    fn normal(&self, remote: SocketAddr) -> SocketAddr {
        match zone::is_foreign(remote, self.shared.zone) {
            true => remote,
            false => (remote.ip().to_canonical(), remote.port()).into(),
        }
    }

    fn is_no_other_host(&self, ip: IpAddr) -> bool {
        ip.is_loopback()
            || ip.is_unspecified()
            || ip.is_multicast()
            || self.io.routes.network.is_local(ip)
    }

    #[cold]
    fn no_route(&self, remote: SocketAddr) -> io::Error {
        let (interface, ip) = (&self.shared.settings.interface, remote.ip());
        let message = if zone::is_foreign(remote, self.shared.zone) {
            format!("the zone of {remote} is not {interface}: use a kernel socket")
        } else if self.is_no_other_host(ip) {
            format!("{ip} is not another host on {interface}: choose one, or use a kernel socket")
        } else {
            format!("there is no route to {ip} through {interface}: see `ip route get {ip}`")
        };
        io::Error::new(ErrorKind::NetworkUnreachable, message)
    }
}
