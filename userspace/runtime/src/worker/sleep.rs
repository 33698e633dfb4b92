//! When a worker spins, and when and for how long it sleeps.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use shunt_xsk::{Flush, KICK_AGAIN_AFTER};

use super::Datapath;
use crate::shared::doorbell::Doorbell;
use crate::shared::lifecycle::Phase;

/// How often frames that wait for the link are tried again.
const LINK_DOWN_PAUSE: Duration = Duration::from_millis(20);

pub(super) const DEFAULT_SPIN: Duration = Duration::from_micros(500);
/// About what the kernel adds to [`Datapath::sleep`], with its default timer slack.
pub const SLEEP_SLOP: Duration = Duration::from_micros(80);

/// Keeps this thread's wake-ups from interrupting another. The application then writes a batch of
/// replies before the worker sends them, where the two would otherwise change places for each.
pub fn use_batch_scheduling() {
    let priority = libc::sched_param { sched_priority: 0 };
    // SAFETY: the kernel only reads `priority`. A real-time policy is the operator's, and stays.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &priority);
        }
    }
}

impl Datapath {
    /// Says whether to spin, unless the settings do.
    #[inline]
    pub(crate) fn spin_by_default(&mut self, spins: bool) {
        let default = if spins { DEFAULT_SPIN } else { Duration::ZERO };
        self.spin = self.shared.settings.spin.unwrap_or(default);
    }

    /// Has every sleep end when `descriptor` is readable.
    pub(crate) fn wake_also_for(&mut self, descriptor: OwnedFd) {
        self.also_wakes = Some(descriptor);
    }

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
        let also = self.also_wakes.iter().map(AsRawFd::as_raw_fd);
        self.wait_set
            .replace_others(self.io.descriptors().chain(also));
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
    pub fn queue_descriptors(&self) -> impl Iterator<Item = RawFd> {
        let also = self.also_wakes.iter().map(AsRawFd::as_raw_fd);
        self.io.descriptors().chain(also)
    }
}
