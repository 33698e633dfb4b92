//! A worker's edge, where frames come in and go out.

pub(crate) mod queues;
pub(crate) mod routes;

use shunt_tcp::{Egress, Route};
use shunt_wire::FlowKey;

use self::queues::Queues;
use self::routes::Routes;

pub(crate) struct Edge {
    pub(crate) queues: Queues,
    pub(crate) routes: Routes,
}

impl Egress for Edge {
    #[inline]
    fn routing_epoch(&self) -> u16 {
        self.routes.epoch()
    }

    fn route(&mut self, flow: &FlowKey) -> Route {
        self.routes.of(flow)
    }

    #[inline]
    fn frame(&mut self) -> Option<&mut [u8]> {
        self.queues.sender()?.frame()
    }

    #[inline]
    fn commit(&mut self, len: usize) {
        if let Some(sender) = self.queues.sender() {
            sender.commit(len);
        }
    }
}
