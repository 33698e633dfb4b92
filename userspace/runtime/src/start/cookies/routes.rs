//! The routes of the XDP program's cookies. It cannot wait for an answer, so all are asked beforehand.

use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt_host::{Mac, NeighbourRequest, Network, Path, Router};
use shunt_xdp::{MAX_ROUTES, ReplyHop, ReplyRoute};

use crate::shared::Shared;

/// Asking again is put off by this much for each question, whatever the rate of changes. It is not
/// measured, since a busy machine would then leave the old routes in force for long.
const PAUSE_PER_QUESTION: Duration = Duration::from_millis(2);

/// For a range of our addresses, and the clients from an address up.
struct Asked {
    local: RangeInclusive<u128>,
    remote: u128,
    path: Option<Path>,
}

#[derive(Default)]
pub(super) struct ReplyRoutes {
    /// `None` while there are too many for the program.
    asked: Option<Vec<Asked>>,
    /// The version of the routes that was asked about, and when to ask again at the earliest.
    last_round: Option<(u64, Instant)>,
    neighbours: Arc<[(IpAddr, Mac)]>,
    told: Vec<ReplyRoute>,
}

impl ReplyRoutes {
    pub(super) fn is_current(&self, network: &Network) -> bool {
        self.last_round
            .is_some_and(|(version, _)| version == network.routes_version)
            && (self.asked.is_none() || Arc::ptr_eq(&self.neighbours, &network.neighbours))
    }

    /// Brings the program's table up to date, and says whether it holds all routes.
    pub(super) fn update(&mut self, shared: &Shared) -> io::Result<bool> {
        let (network, now) = (shared.network.snapshot(), Instant::now());
        let is_due = |(version, earliest)| version != network.routes_version && now >= earliest;
        if self.last_round.is_none_or(is_due) {
            // Without a descriptor for it, the workers answer until there is one.
            let Ok(router) = Router::open() else {
                return Ok(false);
            };
            self.asked = ask_all(router, &network);
            let pause = PAUSE_PER_QUESTION * self.asked.as_ref().map_or(0, Vec::len) as u32;
            self.last_round = Some((network.routes_version, now + pause));
        }
        let Some(asked) = &self.asked else {
            return Ok(false);
        };
        if !Arc::ptr_eq(&self.neighbours, &network.neighbours) {
            self.neighbours = Arc::clone(&network.neighbours);
            shared.steering.set_neighbours(&self.neighbours)?;
        }
        let mut routes: Vec<_> = asked.iter().map(|one| one.route(&network)).collect();
        routes.dedup_by(|next, last| {
            (&next.local, next.hop, next.mss) == (&last.local, last.hop, last.mss)
        });
        if routes != self.told {
            shared.steering.set_reply_routes(&routes)?;
            self.told = routes;
        }
        Ok(true)
    }
}

/// Has some of the clients resolved whose cookies went back to their frames' senders. If that was
/// a balancer, the next SYN's cookie arrives.
pub(super) fn resolve_missed_neighbours(shared: &Shared) -> io::Result<()> {
    for address in shared.steering.take_missed_neighbours()? {
        let wanted = NeighbourRequest {
            address,
            essential: false,
        };
        // A full queue means that there are more urgent ones.
        let _ = shared.wanted_neighbours.push(wanted);
        shared.supervisor.ring();
    }
    Ok(())
}

fn address(number: u128) -> IpAddr {
    Ipv6Addr::from_bits(number).to_canonical()
}

fn ask_all(mut router: Router, network: &Network) -> Option<Vec<Asked>> {
    let [locals, remotes] = network.classes.address_ranges(MAX_ROUTES)?;
    let mut questions = Vec::new();
    for local in locals {
        let overlaps = network.local.iter().map(|prefix| prefix.numbers());
        let mut firsts = overlaps.map(|ours| {
            (
                *ours.start().max(local.start()),
                *ours.end().min(local.end()),
            )
        });
        let Some((ours, _)) = firsts.find(|(first, last)| first <= last) else {
            continue;
        };
        let same_family = |remote: &&RangeInclusive<u128>| {
            address(*remote.start()).is_ipv4() == address(ours).is_ipv4()
        };
        questions.extend(
            remotes
                .iter()
                .filter(same_family)
                .map(|remote| (local.clone(), address(ours), remote)),
        );
        if questions.len() > MAX_ROUTES {
            return None;
        }
    }
    let ask = |(local, ours, remote): (_, IpAddr, &RangeInclusive<u128>)| {
        // A range's ends may be broadcast addresses, and any one address may be our own.
        let middle = remote.end() - (remote.end() - remote.start()) / 2;
        let mut clients = [middle, middle.saturating_sub(1).max(*remote.start())].into_iter();
        let mut path_to = |client| {
            router
                .path(network, (ours, 0).into(), (address(client), 0).into())
                .for_class
        };
        Asked {
            local,
            remote: *remote.start(),
            path: clients.find_map(&mut path_to),
        }
    };
    Some(questions.into_iter().map(ask).collect())
}

impl Asked {
    /// Of several gateways the first that is resolved is taken. With none, a worker has that done.
    fn route(&self, network: &Network) -> ReplyRoute {
        let (hop, mss) = match &self.path {
            None | Some(Path::Rejected) => (ReplyHop::Unknown, None),
            Some(Path::Missing) => (ReplyHop::Sender, None),
            Some(Path::Through {
                gateways,
                mtu,
                advertised_mss,
            }) => {
                let hop = gateways.iter().find_map(|gateway| match gateway {
                    Some(gateway) => network.mac_of(*gateway).map(ReplyHop::Gateway),
                    None => Some(ReplyHop::OnLink),
                });
                let headers = if address(self.remote).is_ipv4() {
                    40
                } else {
                    60
                };
                let mss = advertised_mss.or(mtu.map(|mtu| mtu.saturating_sub(headers)));
                (hop.unwrap_or(ReplyHop::Unknown), mss)
            }
        };
        ReplyRoute {
            local: self.local.clone(),
            remote: self.remote,
            hop,
            mss,
        }
    }
}
