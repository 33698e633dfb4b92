//! What the kernel has said about the source addresses of outgoing connections. As with every route,
//! the supervisor asks it, and the worker never waits.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use shunt_host::{Network, Source};
use shunt_tcp::ConnId;

const MAX_ANSWERS: usize = 1024;
/// For a family in which the host has no address yet (RFC 7600 and RFC 6666). They are never sent.
const PLACEHOLDERS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8)),
    IpAddr::V6(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 1)),
];

#[derive(Clone, Copy)]
pub enum SourceAnswer {
    Found(Source),
    /// No route to the destination goes through the interface.
    NoRoute,
    /// The kernel could not be asked, with this error number. That is not remembered.
    Failed(i32),
}

pub(super) enum Waiter {
    Connection(ConnId),
    Callback(Box<dyn FnOnce(SourceAnswer) + Send>),
}

#[derive(Default)]
pub(super) struct SourceLookups {
    /// All for one version of the routes.
    answers: HashMap<SocketAddr, SourceAnswer>,
    version: u64,
    waiters: HashMap<SocketAddr, Vec<Waiter>>,
    /// The kernel's last choice for IPv4, and for IPv6.
    last_chosen: [Option<IpAddr>; 2],
}

impl SourceLookups {
    pub(super) fn get(&self, remote: SocketAddr, version: u64) -> Option<SourceAnswer> {
        // An answer can reach the worker just before the routes that it is for.
        self.answers
            .get(&remote)
            .copied()
            .filter(|_| self.version >= version)
    }

    pub(super) fn likeliest(&self, network: &Network, remote: SocketAddr) -> IpAddr {
        let (family, mut own) = (
            usize::from(remote.is_ipv6()),
            network.own_addresses.iter().copied(),
        );
        self.last_chosen[family]
            .or_else(|| own.find(|ip| ip.is_ipv6() == remote.is_ipv6()))
            .unwrap_or(PLACEHOLDERS[family])
    }

    /// Says whether it is the first, for which the kernel must be asked.
    pub(super) fn add_waiter(&mut self, remote: SocketAddr, waiter: Waiter) -> bool {
        let waiters = self.waiters.entry(remote).or_default();
        waiters.push(waiter);
        waiters.len() == 1
    }

    /// Returns those that waited for this answer.
    pub(super) fn learn(
        &mut self,
        remote: SocketAddr,
        version: u64,
        answer: SourceAnswer,
    ) -> Vec<Waiter> {
        if std::mem::replace(&mut self.version, version) != version
            || self.answers.len() >= MAX_ANSWERS
        {
            self.answers.clear();
        }
        if let SourceAnswer::Found(source) = answer {
            self.last_chosen[usize::from(remote.is_ipv6())] = source.address;
        }
        if !matches!(answer, SourceAnswer::Failed(_)) {
            self.answers.insert(remote, answer);
        }
        self.waiters.remove(&remote).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_route_is_remembered_until_the_routes_change_and_a_failure_not_at_all() {
        let (mut lookups, remote) = (SourceLookups::default(), ([192, 0, 2, 1], 80).into());
        lookups.learn(remote, 1, SourceAnswer::Failed(libc::EMFILE));
        assert!(lookups.get(remote, 1).is_none());
        lookups.learn(remote, 1, SourceAnswer::NoRoute);
        assert!(matches!(
            lookups.get(remote, 1),
            Some(SourceAnswer::NoRoute)
        ));
        assert!(lookups.get(remote, 2).is_none());
    }
}
