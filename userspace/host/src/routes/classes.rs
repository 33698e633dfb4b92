//! Flows that no route and no rule can tell apart, so that one query serves them all.
//!
//! The first and last addresses of every prefix divide the address space into ranges. All addresses
//! of a range match the same prefixes, whichever of those the kernel then prefers. A boundary that is no
//! longer needed costs a query and does no harm, so a route that goes leaves its boundaries behind.

use std::ops::RangeInclusive;
use std::sync::Arc;

use shunt_wire::FlowKey;
use shunt_xdp::Prefix;

use super::messages::Selector;

/// Boundaries are copied for each snapshot while they are recent, and then shared.
const MAX_RECENT_BOUNDARIES: usize = 1024;
/// The kernel treats these apart from any route.
const SPECIAL: [&str; 7] = [
    "0.0.0.0/8",
    "127.0.0.0/8",
    "224.0.0.0/3",
    "::/8",
    "2000::/3",
    "fe80::/10",
    "ff00::/8",
];

/// Numbers at which a new range begins, besides zero. Both lists are sorted.
#[derive(Clone, Debug, Default)]
struct Boundaries {
    shared: Arc<[u128]>,
    recent: Vec<u128>,
}

impl Boundaries {
    #[inline]
    fn start_of(&self, number: u128) -> u128 {
        let last_up_to = |boundaries: &[u128]| {
            boundaries[..boundaries.partition_point(|boundary| *boundary <= number)]
                .last()
                .copied()
        };
        last_up_to(&self.shared)
            .max(last_up_to(&self.recent))
            .unwrap_or(0)
    }

    /// The range that begins at `start`.
    fn range_from(&self, start: u128) -> RangeInclusive<u128> {
        let next = |boundaries: &[u128]| {
            boundaries
                .get(boundaries.partition_point(|boundary| *boundary <= start))
                .copied()
        };
        let ends = [next(&self.shared), next(&self.recent)]
            .map(|boundary| boundary.map_or(u128::MAX, |boundary| boundary - 1));
        start..=ends[0].min(ends[1])
    }

    fn add(&mut self, ranges: impl Iterator<Item = RangeInclusive<u128>>) {
        let ends = ranges.flat_map(|range| [*range.start(), range.end().wrapping_add(1)]);
        let is_new =
            |boundary: &u128| *boundary != 0 && self.shared.binary_search(boundary).is_err();
        self.recent.extend(ends.filter(is_new));
        self.recent.sort();
        self.recent.dedup();
        if self.recent.len() > MAX_RECENT_BOUNDARIES {
            self.shared = self.all().into();
            self.recent = Vec::new();
        }
    }

    fn all(&self) -> Vec<u128> {
        let mut all = [&self.shared, &*self.recent].concat();
        all.sort();
        all
    }

    fn len(&self) -> usize {
        self.shared.len() + self.recent.len()
    }

    fn ranges(&self) -> Vec<RangeInclusive<u128>> {
        let starts = [vec![0], self.all()].concat();
        let ends = starts[1..].iter().map(|next| next - 1).chain([u128::MAX]);
        starts
            .iter()
            .zip(ends)
            .map(|(start, end)| *start..=end)
            .collect()
    }
}

/// Names a class by its least addresses and ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Class {
    remote: u128,
    local: u128,
    ports: (u16, u16),
}

impl Class {
    /// The class of one pair of hosts, or with `ports` of one flow.
    pub fn exactly(flow: &FlowKey, ports: bool) -> Self {
        Self {
            remote: flow.remote.number(),
            local: flow.local.number(),
            ports: if ports {
                (flow.local_port, flow.remote_port)
            } else {
                (0, 0)
            },
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Classes {
    remote: Boundaries,
    local: Boundaries,
    local_port: Boundaries,
    remote_port: Boundaries,
}

impl Classes {
    pub(crate) fn new(selectors: &[Selector]) -> Self {
        let mut classes = Self::default();
        let special = SPECIAL
            .iter()
            .flat_map(|text| text.parse().map(Prefix::numbers));
        classes.remote.add(special);
        classes
            .local
            .add("0.0.0.0/0".parse().map(Prefix::numbers).into_iter());
        classes.add(selectors);
        classes
    }

    pub(crate) fn add(&mut self, selectors: &[Selector]) {
        let widen = |ports: &Option<RangeInclusive<u16>>| {
            ports
                .clone()
                .map(|ports| (*ports.start()).into()..=(*ports.end()).into())
        };
        let all = selectors.iter();
        self.remote
            .add(all.clone().map(|one| one.destination.numbers()));
        self.local.add(all.clone().map(|one| one.source.numbers()));
        self.local_port
            .add(all.clone().filter_map(|one| widen(&one.source_ports)));
        self.remote_port
            .add(all.filter_map(|one| widen(&one.destination_ports)));
    }

    #[inline]
    pub fn of(&self, flow: &FlowKey) -> Class {
        let exact = Class::exactly(flow, true);
        let port = |boundaries: &Boundaries, port: u16| boundaries.start_of(port.into()) as u16;
        Class {
            remote: self.remote.start_of(exact.remote),
            local: self.local.start_of(exact.local),
            ports: (
                port(&self.local_port, exact.ports.0),
                port(&self.remote_port, exact.ports.1),
            ),
        }
    }

    /// The remote addresses of a class, unless ports bear on the class too.
    pub fn remotes_of(&self, class: Class) -> Option<RangeInclusive<u128>> {
        (!self.ports_count()).then(|| self.remote.range_from(class.remote))
    }

    fn ports_count(&self) -> bool {
        self.local_port.len() + self.remote_port.len() > 0
    }

    pub(crate) fn boundaries(&self) -> usize {
        self.remote.len() + self.local.len()
    }

    /// The ranges of local and of remote addresses, unless there are more than `most` or ports count.
    pub fn address_ranges(&self, most: usize) -> Option<[Vec<RangeInclusive<u128>>; 2]> {
        (self.boundaries() <= most && !self.ports_count())
            .then(|| [self.local.ranges(), self.remote.ranges()])
    }
}

#[cfg(test)]
mod tests;
