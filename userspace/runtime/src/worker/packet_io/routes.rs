//! Which neighbour a flow's frames go to: the kernel's answers, which the supervisor fetches.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shunt_host::{Class, NeighbourRequest, Network, Path, REPEAT_AFTER, RouteLookup, Scope};
use shunt_tcp::Route;
use shunt_wire::{Address, FlowKey};

use crate::shared::published::Snapshot;
use crate::shared::{RouteQuestion, Shared};

/// A scan of the subnet must not cost a wake-up of the supervisor per packet.
const REPORTS_PER_PERIOD: usize = 1024;
/// Over all workers. Beyond it, a flow takes an older answer, or goes back the way it came.
const QUESTIONS_PER_PERIOD: usize = 1000;
const MOST_ANSWERS: usize = 4096;
/// How often the answers about single flows make room for others.
const FLOW_ANSWERS_LAST: Duration = Duration::from_secs(60);
const BACK_TO_SENDER: Route = Route::Known {
    next_hop: None,
    mtu: u16::MAX,
    advertised_mss: None,
};

#[derive(Default)]
struct Entry {
    path: Option<Path>,
    /// The flows of the class take different paths.
    scope: Option<Scope>,
    /// The versions of the routes for which an answer has come, and for which one was asked for.
    answered: Option<u64>,
    asked: Option<u64>,
}

/// Sorted, since remote hosts could choose keys that collide in a cheap hash.
#[derive(Default)]
struct Answers(Vec<(Class, Entry)>);

impl Answers {
    #[inline]
    fn get(&self, class: Class) -> Option<&Entry> {
        let found = self.0.binary_search_by(|(known, _)| known.cmp(&class));
        found.ok().map(|position| &self.0[position].1)
    }

    fn entry(&mut self, class: Class) -> &mut Entry {
        if self.is_full() && self.get(class).is_none() {
            self.0.clear();
        }
        let position = self.0.partition_point(|(known, _)| *known < class);
        if self
            .0
            .get(position)
            .is_none_or(|(known, _)| *known != class)
        {
            self.0.insert(position, (class, Entry::default()));
        }
        &mut self.0[position].1
    }

    fn is_full(&self) -> bool {
        self.0.len() >= MOST_ANSWERS
    }
}

/// The last route that was worked out, and the flows that are sure to get the same in this epoch.
struct Recent {
    local: Address,
    remotes: RangeInclusive<u128>,
    route: Route,
}

pub(crate) struct Routes {
    pub(in crate::worker) network: Snapshot<Network>,
    shared: Arc<Shared>,
    worker: usize,
    epoch: u16,
    recent: Option<Recent>,
    /// Destinations whose SYNs wait until their source address is known.
    held: HashSet<SocketAddr>,
    of_classes: Answers,
    /// All for the current version of the routes.
    of_flows: Answers,
    flows_since: (Instant, u64),
    /// The neighbours that the supervisor has lately been told we use, sorted.
    reported: Vec<IpAddr>,
    questions: usize,
    period_began: Instant,
}

impl Routes {
    pub(in crate::worker) fn new(shared: Arc<Shared>, worker: usize, now: Instant) -> Self {
        Self {
            network: shared.network.snapshot(),
            shared,
            worker,
            epoch: 0,
            recent: None,
            held: HashSet::new(),
            of_classes: Answers::default(),
            of_flows: Answers::default(),
            flows_since: (now, 0),
            reported: Vec::with_capacity(REPORTS_PER_PERIOD),
            questions: 0,
            period_began: now,
        }
    }

    #[inline]
    pub(super) fn epoch(&self) -> u16 {
        self.epoch
    }

    /// Makes each connection ask for its route again when it next sends. That is also how we learn
    /// which neighbours are still in use.
    pub(in crate::worker) fn new_epoch(&mut self, now: Instant) {
        self.end_epoch();
        if now - self.period_began >= REPEAT_AFTER {
            self.reported.clear();
            (self.questions, self.period_began) = (0, now);
        }
        let (since, version) = self.flows_since;
        if version != self.network.routes_version || now - since >= FLOW_ANSWERS_LAST {
            self.of_flows.0.clear();
            self.flows_since = (now, self.network.routes_version);
        }
    }

    fn end_epoch(&mut self) {
        (self.epoch, self.recent) = (self.epoch.wrapping_add(1), None);
    }

    /// Keeps the route to `remote` pending, or ends that.
    pub(in crate::worker) fn set_held(&mut self, remote: SocketAddr, is_held: bool) {
        self.recent = None;
        match is_held {
            true => self.held.insert(remote),
            false => self.held.remove(&remote),
        };
    }

    pub(crate) fn learn(&mut self, question: &RouteQuestion, answer: RouteLookup) {
        self.end_epoch();
        let class = self.of_classes.entry(question.class);
        class.asked = None;
        if let Some(path) = answer.for_class {
            class.scope = answer.for_flow.as_ref().map(|(scope, _)| *scope);
            (class.path, class.answered) = (Some(path), Some(question.version));
        }
        if question.version != self.network.routes_version {
            return;
        }
        // The flow may be waiting under either of its keys.
        for scope in [Scope::Hosts, Scope::Flow] {
            let key = Class::exactly(&question.flow, scope == Scope::Flow);
            let own = answer
                .for_flow
                .clone()
                .filter(|(holds_for, _)| *holds_for == scope);
            if own.is_some() && !self.of_flows.is_full() || self.of_flows.get(key).is_some() {
                *self.of_flows.entry(key) = Entry {
                    path: own.map(|(_, path)| path),
                    ..Entry::default()
                };
            }
        }
    }

    /// A connection asks three times, and most clients are behind one gateway.
    #[inline]
    pub(super) fn of(&mut self, flow: &FlowKey) -> Route {
        match &self.recent {
            Some(recent)
                if recent.local == flow.local && recent.remotes.contains(&flow.remote.number()) =>
            {
                recent.route
            }
            _ => self.work_out(flow),
        }
    }

    #[inline(never)]
    fn work_out(&mut self, flow: &FlowKey) -> Route {
        if !self.held.is_empty() && self.held.contains(&flow.remote_addr()) {
            return Route::Pending;
        }
        let class = self.network.classes.of(flow);
        let current = Some(self.network.routes_version);
        let plain = (self.of_classes.get(class))
            .filter(|entry| entry.answered == current && entry.scope.is_none())
            .and_then(|entry| entry.path.as_ref());
        let remote = flow.remote.number();
        let alike = match plain {
            Some(Path::Through { gateways, .. }) if gateways.len() == 1 && self.held.is_empty() => {
                let for_class = self.network.classes.remotes_of(class);
                for_class.map(|all| gateways[0].map_or(remote..=remote, |_| all))
            }
            _ => None,
        };
        let way = match plain {
            Some(path) => way_on(path, flow),
            None => self.ask_or_make_do(flow, class),
        };
        let route = match way {
            Ok((neighbour, mtu, advertised_mss)) => {
                self.through(neighbour, flow, mtu, advertised_mss)
            }
            Err(route) => route,
        };
        // While a neighbour is unknown, each flow is another chance to tell the supervisor.
        if let (
            Some(remotes),
            Route::Known {
                next_hop: Some(_), ..
            },
        ) = (alike, route)
        {
            let local = flow.local;
            self.recent = Some(Recent {
                local,
                remotes,
                route,
            });
        }
        route
    }

    #[cold]
    fn ask_or_make_do(&mut self, flow: &FlowKey, class: Class) -> Way {
        let current = Some(self.network.routes_version);
        let for_class = self.of_classes.get(class);
        let scope = for_class
            .filter(|entry| entry.answered == current)
            .and_then(|entry| entry.scope);
        let key = Class::exactly(flow, scope == Some(Scope::Flow));
        let own = self.of_flows.get(key);
        if let Some(path) = own.and_then(|entry| entry.path.as_ref()) {
            return way_on(path, flow);
        }
        let waiting = if scope.is_some() { own } else { for_class };
        if waiting.is_some_and(|entry| entry.asked == current) {
            return Err(Route::Pending);
        }
        let has_room = scope.is_none() || !self.of_flows.is_full();
        if has_room && self.ask(flow, class) {
            match scope {
                Some(_) => self.of_flows.entry(key).asked = current,
                None => self.of_classes.entry(class).asked = current,
            }
            return Err(Route::Pending);
        }
        let older = self
            .of_classes
            .get(class)
            .and_then(|entry| entry.path.as_ref());
        older.map_or(Err(BACK_TO_SENDER), |path| way_on(path, flow))
    }

    fn ask(&mut self, flow: &FlowKey, class: Class) -> bool {
        let question = RouteQuestion {
            worker: self.worker,
            flow: *flow,
            class,
            version: self.network.routes_version,
        };
        let share = QUESTIONS_PER_PERIOD.div_ceil(self.shared.mailboxes.len());
        if self.questions >= share || self.shared.route_questions.push(question).is_err() {
            return false;
        }
        self.questions += 1;
        self.shared.supervisor.ring();
        true
    }

    fn through(
        &mut self,
        neighbour: IpAddr,
        flow: &FlowKey,
        mtu: u16,
        advertised_mss: Option<u16>,
    ) -> Route {
        let essential = neighbour != flow.remote.to_ip();
        self.report(NeighbourRequest {
            address: neighbour,
            essential,
        });
        let next_hop = self.network.mac_of(neighbour);
        // A client on the link is the sender of its own frames, unless they are for an address
        // that is not on the link. Then a balancer may be, which carries no replies.
        let is_worth_waiting = || {
            essential
                || !self.network.own_addresses.contains(&flow.local.to_ip())
                    && self.network.neighbours.len() < self.shared.settings.max_neighbours
        };
        if next_hop.is_none() && is_worth_waiting() {
            return Route::Pending;
        }
        Route::Known {
            next_hop,
            mtu,
            advertised_mss,
        }
    }

    /// Tells the supervisor that we use a neighbour, unless it has just been told.
    pub(in crate::worker) fn report(&mut self, wanted: NeighbourRequest) {
        let Err(position) = self.reported.binary_search(&wanted.address) else {
            return;
        };
        if self.reported.len() >= REPORTS_PER_PERIOD && !wanted.essential {
            return;
        }
        if self.shared.wanted_neighbours.push(wanted).is_ok() {
            self.reported.insert(position, wanted.address);
            self.shared.supervisor.ring();
        }
    }
}

/// A neighbour, an MTU and an MSS to announce; or the route, if it needs no neighbour.
type Way = Result<(IpAddr, u16, Option<u16>), Route>;

#[inline]
fn way_on(path: &Path, flow: &FlowKey) -> Way {
    match path {
        Path::Missing => Err(BACK_TO_SENDER),
        Path::Rejected => Err(Route::Unreachable),
        Path::Through {
            gateways,
            mtu,
            advertised_mss,
        } => {
            let gateway =
                gateways[usize::from(flow.local_port ^ flow.remote_port) % gateways.len()];
            let neighbour = gateway.unwrap_or_else(|| flow.remote.to_ip());
            Ok((neighbour, mtu.unwrap_or(u16::MAX), *advertised_mss))
        }
    }
}
