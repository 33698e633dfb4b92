//! Connects a worker to its [`Forwarder`].

use std::any::Any;

use shunt_tcp::{Application, Classification, Engine, Instant};
use shunt_xdp::Role;
use shunt_xsk::{Flush, Transmitter};

use super::Datapath;
use super::ownership::Handoffs;
use super::packet_io::forwarder::{ForwardCounters, Forwarder, LocalWorker};
use crate::shared::Shared;
use crate::shared::handoff::Origin;

/// The parts of a worker that a forwarder uses.
pub(super) struct Parts<'a, A> {
    pub(super) engine: &'a mut Engine,
    pub(super) application: &'a mut A,
    pub(super) now: Instant,
    pub(super) shared: &'a Shared,
    pub(super) handoffs: &'a mut Handoffs,
    pub(super) counters: &'a mut ForwardCounters,
    /// With whether the link is down. `None` while the queues are being read.
    pub(super) ring: Option<(&'a mut Transmitter, bool)>,
}

impl<A: Application> LocalWorker for Parts<'_, A> {
    fn classify(&self, frame: &[u8]) -> Classification {
        self.engine.classify(frame)
    }

    fn deliver(&mut self, frame: &[u8]) {
        self.engine
            .receive_handed_over(frame, self.now, self.application);
    }

    fn hand_off(&mut self, worker: u8, frame: &[u8], origin: Origin) {
        self.handoffs.post(self.shared, worker, frame, origin);
    }

    fn send(&mut self, frame: &[u8]) -> bool {
        if let Some((ring, is_link_down)) = &mut self.ring {
            match ring.frame().map(|room| room.get_mut(..frame.len())) {
                Some(Some(room)) => {
                    room.copy_from_slice(frame);
                    ring.commit(frame.len());
                    return true;
                }
                None if !*is_link_down => return false,
                _ => {}
            }
        }
        self.counters.dropped += 1;
        true
    }

    fn steer(&mut self, generation: u64, port: u16) {
        let steering = &self.shared.steering;
        if let Err(error) = steering.hold((None, port), Some(generation), Some(Role::Outgoing)) {
            tracing::warn!(%error, "an earlier process cannot connect");
        }
    }

    fn counters(&mut self) -> &mut ForwardCounters {
        self.counters
    }
}

impl Datapath {
    /// Leaves the queues to another process, through which all frames pass from now on.
    pub(crate) fn give_up_queues(&mut self, forwarder: impl Forwarder) {
        self.io.stop_pausing();
        self.io.queues.remove_all();
        self.io.set_path(Default::default());
        self.io.forwarder = Some(Box::new(forwarder));
    }

    /// The forwarder, if it is an `F`.
    pub(crate) fn forwarder<F: Forwarder>(&mut self) -> Option<&mut F> {
        (self.io.forwarder.as_deref_mut()? as &mut dyn Any).downcast_mut()
    }

    /// Runs `work` if there is a forwarder. It says whether there was any traffic.
    #[cold]
    pub(super) fn run_forwarder(
        &mut self,
        application: &mut impl Application,
        work: impl FnOnce(&mut dyn Forwarder, &mut dyn LocalWorker) -> bool,
    ) {
        let Some(forwarder) = self.io.forwarder.as_deref_mut() else {
            return;
        };
        let is_link_down = self.last_flush == Flush::LinkDown;
        let mut parts = Parts {
            engine: &mut self.engine,
            application,
            now: self.clock.engine_now,
            shared: &self.shared,
            handoffs: &mut self.handoffs,
            counters: &mut self.counters.forwarded,
            ring: self.io.queues.sender().map(|ring| (ring, is_link_down)),
        };
        if work(forwarder, &mut parts) {
            self.last_traffic = self.clock.now;
        }
        self.io
            .forwarder
            .take_if(|forwarder| forwarder.is_finished());
        self.handoffs.wake_owners(&self.shared);
    }
}
