//! The destinations to which a route may lead through the interface. It errs towards yes, so that a
//! no can be given without asking the kernel.

use std::net::IpAddr;

use shunt_xdp::Prefix;

use super::messages::Route;

/// With more prefixes than this, any destination may have a route.
const MAX_PREFIXES: usize = 256;

#[derive(Clone, Debug, Default)]
pub struct RoutedPrefixes(Vec<Prefix>);

impl RoutedPrefixes {
    pub fn may_contain(&self, ip: IpAddr) -> bool {
        self.0.len() > MAX_PREFIXES || self.0.iter().any(|prefix| prefix.contains(ip))
    }

    pub(crate) fn add(&mut self, route: &Route, interface: u32) {
        // Of several paths, a dead one may come back unannounced.
        let may_be_ours = route.is_multipath || route.gateways_on(interface).next().is_some();
        let new = route.selector.destination;
        let covers = |old: &Prefix| {
            old.contains(new.first_address()) && old.numbers().contains(new.numbers().end())
        };
        if may_be_ours && self.0.len() <= MAX_PREFIXES && !self.0.iter().any(covers) {
            self.0.push(new);
        }
    }
}
