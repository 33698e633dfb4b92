//! When a worker spins, and when and for how long it sleeps.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_xsk::{Flush, KICK_AGAIN_AFTER};

use super::Datapath;
use crate::shared::doorbell::Doorbell;
use crate::shared::lifecycle::Phase;

/// How often frames that wait for the link are tried again.
const LINK_DOWN_PAUSE: Duration = Duration::from_millis(20);

impl Datapath {
    /// How long the worker may sleep, or `None` if it should take another turn. A sleep ends `slop`
    /// before the next deadline, since the caller's timer can be that late.
    #[inline]
    pub fn time_to_sleep(&self, deadline: Option<Instant>, slop: Duration) -> Option<Duration> {
        let now = self.clock.now;
        if self.last_flush == Flush::Backlog || now - self.last_traffic < self.spin {
            if self.last_traffic != now && self.is_cpu_wanted() {
                std::thread::yield_now();
            }
            return None;
        }
        let engine = match self.last_flush {
            // The engine is always due while it has frames that it cannot send.
            Flush::LinkDown => Some(LINK_DOWN_PAUSE),
            _ => self.engine.next_deadline().map(|at| self.clock.until(at)),
        };
        let application = deadline.map(|at| at - now);
        let punctual = [engine, application].into_iter().flatten().min();
        let mut housekeeping = self.next_housekeeping - now;
        if self.last_flush == Flush::Told {
            housekeeping = housekeeping.min(KICK_AGAIN_AFTER);
        }
        match punctual {
            Some(time) if time <= slop => None,
            Some(time) => Some(housekeeping.min(time - slop)),
            None => Some(housekeeping),
        }
    }

    /// The XDP program in a flood, or the other process in a replacement, may run on this CPU, and
    /// needs it more than a worker that only spins.
    #[inline]
    fn is_cpu_wanted(&self) -> bool {
        self.io.forwarder.is_some() || self.shared.xdp_cookies_on.load(Ordering::Relaxed)
    }

    /// Arms the doorbell, unless another thread has left work meanwhile. The queues need no such
    /// check, since their descriptors stay readable while frames wait.
    pub fn fall_asleep(&mut self) -> bool {
        self.doorbell().arm();
        let seen = if self.draining {
            Phase::Draining
        } else {
            Phase::Running
        };
        let idle = self.mailbox().inbox.is_empty()
            && self.handle.requests.is_empty()
            && !self.io.routes.network.is_stale(&self.shared.network)
            && self.shared.lifecycle.phase() == seen;
        if !idle {
            self.doorbell().disarm(false);
        }
        self.counters.sleeps += u64::from(idle);
        idle
    }

    /// Blocks until a frame comes, the doorbell rings or `time` has passed. Call once asleep.
    pub fn sleep(&mut self, time: Duration) {
        self.wait_set.replace_others(self.io.descriptors());
        let rung = self.wait_set.wait(time);
        self.wake_up(rung);
    }

    /// Call after a sleep, with whether the doorbell's descriptor was readable.
    pub fn wake_up(&mut self, rung: bool) {
        self.doorbell().disarm(rung);
        let fell_asleep = self.clock.now;
        self.clock.read();
        self.counters.asleep += self.clock.now - fell_asleep;
    }

    pub fn doorbell(&self) -> &Doorbell {
        &self.mailbox().doorbell
    }

    /// These can change in any turn.
    pub fn queue_descriptors(&self) -> impl Iterator<Item = std::os::fd::RawFd> {
        self.io.descriptors()
    }
}
