//! Asking the kernel which route a flow takes, as `ip route get` does.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::{fs, io};

use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteMessage, RouteType};

use crate::netlink::{Netlink, family_of};
use crate::network::Network;
use crate::nic::{is_shortage, unless_out_of_resources};
use crate::routes::messages::Route;
use crate::zone::is_link_local;

/// Asks for the table's route, without what the kernel has learnt about this one destination.
const TABLE_ENTRY: RouteFlags = RouteFlags::FibMatch;
/// Asks for the one path that a packet would take.
const CHOSEN_PATH: RouteFlags = RouteFlags::empty();

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Path {
    Through {
        /// At least one. `None` stands for the destination itself, on the link.
        gateways: Arc<[Option<IpAddr>]>,
        mtu: Option<u16>,
        advertised_mss: Option<u16>,
    },
    /// No route leaves through the interface.
    Missing,
    /// A route or a rule forbids the destination.
    Rejected,
}

/// For which flows the kernel's choice among several paths holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Hosts,
    Flow,
}

/// Empty if the kernel could not be asked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteLookup {
    /// For the flow's whole class, unless this flow says nothing about the others.
    pub for_class: Option<Path>,
    /// Where the flows of the class differ, this one's own.
    pub for_flow: Option<(Scope, Path)>,
}

/// How a connection that we open begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub address: Option<IpAddr>,
    pub next_hop: IpAddr,
}

#[derive(Clone, Copy)]
struct Query {
    from: Option<SocketAddr>,
    to: SocketAddr,
    /// Only routes through this link count.
    link: Option<u32>,
}

pub struct Router(Netlink);

impl Router {
    pub fn open() -> io::Result<Self> {
        Netlink::open(0).map(Self)
    }

    /// The path from `local` to `remote`. Where the kernel would use another interface, this is the
    /// best path through ours.
    pub fn path(
        &mut self,
        network: &Network,
        local: SocketAddr,
        remote: SocketAddr,
    ) -> RouteLookup {
        let for_class = |path| RouteLookup {
            for_class: Some(path),
            for_flow: None,
        };
        let link = network.link.index;
        let mut query = Query::new(network, Some(local), remote);
        let mut matched = match self.ask(query, TABLE_ENTRY) {
            Ok(route) if route.kind == RouteType::Unicast => route,
            Err(error) if is_shortage(&error) => return RouteLookup::default(),
            Err(error) if is_rejection(&error) => return for_class(Path::Rejected),
            Err(_) if network.is_local(local.ip()) => return for_class(Path::Missing),
            // One of our own addresses, a broadcast, or a source that is not ours just now.
            _ => {
                return RouteLookup {
                    for_class: None,
                    for_flow: Some((Scope::Hosts, Path::Missing)),
                };
            }
        };
        // With `nexthop_compat_mode` off, a route may not list its paths.
        if !matched.paths.is_empty() && matched.gateways_on(link).next().is_none() {
            query.link = Some(link);
            let mut ours = self.ask(query, TABLE_ENTRY);
            // IPv6 takes the link for a mere preference, unless there is no source.
            if matches!(&ours, Ok(route) if route.gateways_on(link).next().is_none()) {
                query.from = None;
                ours = self.ask(query, TABLE_ENTRY);
            }
            match ours {
                Ok(route) => matched = route,
                Err(error) if is_shortage(&error) => return RouteLookup::default(),
                Err(_) => return for_class(Path::Missing),
            }
        }
        let all = path_of(&matched, &matched, network);
        if !matched.is_multipath {
            return for_class(all);
        }
        let chosen = self.ask(query, CHOSEN_PATH).ok();
        let chosen = chosen.map(|chosen| path_of(&chosen, &matched, network));
        let own = chosen
            .filter(|path| *path != Path::Missing)
            .unwrap_or_else(|| all.clone());
        RouteLookup {
            for_class: Some(if all == Path::Missing {
                own.clone()
            } else {
                all
            }),
            for_flow: Some((multipath_scope(remote.ip()), own)),
        }
    }

    /// `None` if the kernel reaches `remote` through another interface, or not at all. Ours will do
    /// if it has a route that is just as specific, as when two interfaces have a default route.
    ///
    /// # Errors
    /// Descriptors or memory ran short, which says nothing about the route.
    pub fn source(
        &mut self,
        network: &Network,
        from: Option<IpAddr>,
        remote: SocketAddr,
    ) -> io::Result<Option<Source>> {
        unless_out_of_resources(self.find_source(network, from, remote))
    }

    fn find_source(
        &mut self,
        network: &Network,
        from: Option<IpAddr>,
        remote: SocketAddr,
    ) -> io::Result<Source> {
        const NO_ROUTE: io::ErrorKind = io::ErrorKind::NetworkUnreachable;
        let link = network.link.index;
        let mut query = Query::new(network, from.map(|ip| (ip, 0).into()), remote);
        let best = match unless_out_of_resources(self.ask(query, TABLE_ENTRY))? {
            None if from.is_none() && remote.is_ipv6() => {
                return self.find_source(network, Some(ipv6_source(remote)?), remote);
            }
            best => best.ok_or(NO_ROUTE)?,
        };
        let mut route = self.ask(query, CHOSEN_PATH)?;
        if route.kind != RouteType::Unicast {
            return Err(NO_ROUTE.into());
        }
        if route.gateways_on(link).next().is_none() {
            query.link = Some(link);
            let ours = self.ask(query, TABLE_ENTRY)?;
            if ours.selector.destination != best.selector.destination {
                return Err(NO_ROUTE.into());
            }
            route = self.ask(query, CHOSEN_PATH)?;
        }
        let gateway = route.gateways_on(link).next().ok_or(NO_ROUTE)?;
        Ok(Source {
            address: from.or(route.preferred_source),
            next_hop: gateway.unwrap_or(remote.ip()),
        })
    }

    fn ask(&mut self, query: Query, flags: RouteFlags) -> io::Result<Route> {
        use RouteAttribute::{Destination, Dport, IpProto, Oif, Source, Sport};
        let (mut request, to) = (RouteMessage::default(), query.to);
        let (header, bits) = (&mut request.header, if to.is_ipv4() { 32 } else { 128 });
        (header.address_family, header.flags) = (family_of(to.ip()), flags);
        header.destination_prefix_length = bits;
        let protocol = IpProto(libc::IPPROTO_TCP as u8);
        request.attributes = vec![Destination(to.ip().into()), protocol, Dport(to.port())];
        if let Some(from) = query.from {
            header.source_prefix_length = bits;
            (request.attributes).extend([Source(from.ip().into()), Sport(from.port())]);
        }
        request.attributes.extend(query.link.map(Oif));
        let mut routes = self
            .0
            .request(libc::RTM_GETROUTE, 0, &request, Route::parse)?;
        routes.pop().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Query {
    /// A kernel socket is tied to its link in the same cases.
    fn new(network: &Network, from: Option<SocketAddr>, to: SocketAddr) -> Self {
        let is_tied = network.vrf_table.is_some() || is_link_local(to.ip());
        let link = is_tied.then_some(network.link.index);
        Self { from, to, link }
    }
}

/// Where only some sources have a route, an IPv6 socket chooses one and tries again. A query
/// over netlink does not. Nothing is sent.
fn ipv6_source(remote: SocketAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
    socket.connect(remote)?;
    Ok(socket.local_addr()?.ip())
}

/// What `unreachable`, `prohibit` and `blackhole` give, unlike the lack of any route.
fn is_rejection(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EHOSTUNREACH | libc::EACCES | libc::EINVAL)
    )
}

fn path_of(hops: &Route, metrics: &Route, network: &Network) -> Path {
    let gateways: Arc<[_]> = hops.gateways_on(network.link.index).collect();
    if gateways.is_empty() {
        return Path::Missing;
    }
    let is_ipv6 = metrics.selector.destination.is_ipv6();
    let mtu = metrics.mtu.or(network.link.ipv6_mtu.filter(|_| is_ipv6));
    let narrow = |value: u32| value.try_into().ok();
    Path::Through {
        gateways,
        mtu: mtu.and_then(narrow),
        advertised_mss: metrics.advertised_mss.and_then(narrow),
    }
}

fn multipath_scope(remote: IpAddr) -> Scope {
    let family = if remote.is_ipv4() { "ipv4" } else { "ipv6" };
    match fs::read(format!("/proc/sys/net/{family}/fib_multipath_hash_policy")).as_deref() {
        Ok(b"0\n") => Scope::Hosts,
        _ => Scope::Flow,
    }
}
