//! Whether busy polling does anything. It runs the NAPI instance whose ID a socket has, and the
//! kernel reports neither a socket without an ID nor one whose instance has been replaced.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use shunt_host::{Link, Nic};
use shunt_xdp::Counter;
use shunt_xsk::Socket;

use crate::shared::Shared;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NapiId {
    Current,
    Missing,
    /// The driver has set the queue up again since the socket was bound.
    Stale,
}

impl NapiId {
    /// Of each of a device's sockets.
    pub(super) fn of_all(link: &Link, sockets: &[Arc<Socket>]) -> Vec<Self> {
        let queues = Nic(link).napi_ids();
        let compare = |(queue, socket): (u32, &Arc<Socket>)| {
            Self::compare(socket.napi_id(), queues.get(&queue).copied())
        };
        (0..).zip(sockets).map(compare).collect()
    }

    fn compare(of_socket: Option<u32>, of_queue: Option<u32>) -> Self {
        match (of_socket, of_queue) {
            (None, _) => Self::Missing,
            (Some(_), Some(_)) if of_socket != of_queue => Self::Stale,
            (Some(_), _) => Self::Current,
        }
    }
}

#[derive(Default)]
pub(super) struct BusyPollCheck {
    has_warned: bool,
}

impl BusyPollCheck {
    /// Takes the state of every queue of every device.
    pub(super) fn report(&mut self, shared: &Shared, queues: &[NapiId]) {
        let working = queues.iter().filter(|id| **id == NapiId::Current).count();
        (shared.busy_polled_queues).store(working as u64, Ordering::Relaxed);
        // On older kernels a socket has no ID until its first frame.
        let would_have_one = || {
            let has_received = |all: shunt_xdp::Counters| all.get(Counter::Redirected) > 0;
            shared.plan.napi_id_is_set_at_bind
                || working == 0 && shared.steering.counters().is_ok_and(has_received)
        };
        let cause = if queues.contains(&NapiId::Stale) {
            "the driver has set them up again, so restart the server"
        } else if queues.contains(&NapiId::Missing) && would_have_one() {
            "the driver gives them no NAPI ID, so turn busy-poll off"
        } else {
            return;
        };
        if !std::mem::replace(&mut self.has_warned, true) {
            let (all, interface) = (queues.len(), &shared.settings.interface);
            let idle = all - working;
            tracing::warn!(
                "busy polling does nothing on {idle} of {all} queues of {interface}: {cause}"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::NapiId;

    #[test]
    fn an_id_from_before_the_attach_is_stale() {
        assert_eq!(NapiId::compare(Some(8193), Some(8201)), NapiId::Stale);
        assert_eq!(NapiId::compare(Some(8193), Some(8193)), NapiId::Current);
        assert_eq!(NapiId::compare(Some(8193), None), NapiId::Current);
        assert_eq!(NapiId::compare(None, Some(8193)), NapiId::Missing);
    }
}
