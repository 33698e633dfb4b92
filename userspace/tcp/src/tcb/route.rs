//! Following the route to the peer: its next hop and its MTU.

use shunt_wire::Hop;

use super::{Tcb, UNROUTED};
use crate::context::Context;
use crate::time::{MILLISECOND, Micros, SECOND};
use crate::{CloseReason, Egress, Route, State};

/// As long as Linux tries ARP.
const NEIGHBOUR_TIMEOUT: Micros = 3 * SECOND;

impl Tcb {
    /// Whether it has this epoch's route.
    #[inline(always)]
    pub(super) fn is_routed(&self, egress: &impl Egress) -> bool {
        self.bookkeeping.routed_in == u32::from(egress.routing_epoch())
    }

    /// Asks for this epoch's route. False if the connection is to wait for it, or has ended.
    #[inline(never)]
    pub(super) fn follow_route(&mut self, cx: &mut Context, egress: &mut impl Egress) -> bool {
        let route = egress.route(&self.flow);
        if let Route::Known { next_hop, mtu, .. } = route {
            self.hop.mac = next_hop.unwrap_or(self.hop.mac);
            self.use_route_mtu(mtu, cx);
        }
        if self.state == State::SynSent && self.hop.mac == Hop::UNKNOWN.mac {
            if route == Route::Unreachable || !self.wait_for_route(NEIGHBOUR_TIMEOUT, cx) {
                self.end(CloseReason::Unreachable);
            }
            return false;
        }
        if route == Route::Pending && self.bookkeeping.routed_in == UNROUTED {
            // A bare ACK goes back the way that the peer's frame came, and settles nothing.
            if self.sender.flight.is_none() {
                return true;
            }
            if self.wait_for_route(cx.config.route_timeout.as_micros() as Micros, cx) {
                return false;
            }
        }
        self.bookkeeping.routed_in = egress.routing_epoch().into();
        true
    }

    /// Has the connection woken shortly to ask again. False once it has waited for `timeout`.
    fn wait_for_route(&mut self, timeout: Micros, cx: &Context) -> bool {
        let Some(flight) = &mut self.sender.flight else {
            return false;
        };
        let waited = cx.now.since(flight.waiting_since);
        if waited < timeout {
            flight.paced_until = cx.now.after((waited / 4).max(MILLISECOND / 4));
        }
        waited < timeout
    }

    #[inline]
    fn use_route_mtu(&mut self, mtu: u16, cx: &Context) {
        if std::mem::replace(&mut self.route_mtu, mtu) == mtu {
            return;
        }
        let segments = self.sender.path.cwnd / self.sender.path.mss;
        self.use_link_mtu(cx);
        let path = &mut self.sender.path;
        path.cwnd = path.cwnd.min(segments.max(1).saturating_mul(path.mss));
    }
}
