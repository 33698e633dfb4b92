//! The control thread: keeps workers informed of the kernel's changes, and ends the stack.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use shunt_xdp::Attachment;
use shunt_xsk::Nic;

use super::cookies::CookieSwitch;
use super::liveness::Liveness;
use crate::errors::{catch_panic, from_xdp};
use crate::kernel::monitor::Monitor;
use crate::kernel::resolver::{Resolver, Verdict};
use crate::shared::doorbell::WaitSet;
use crate::shared::lifecycle::Phase;
use crate::shared::{Shared, lock};
use crate::worker::WorkerHandle;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A worker that gets no nearer to its exit for this long is stuck in the application's code.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Supervisor {
    pub(super) shared: Arc<Shared>,
    pub(super) monitor: Monitor,
    pub(super) attachment: Attachment,
    pub(super) cookies: CookieSwitch,
    pub(super) workers: Vec<JoinHandle<()>>,
    pub(super) handles: Arc<[WorkerHandle]>,
    pub(super) queues: u32,
}

impl Supervisor {
    pub(super) fn run(mut self) {
        let outcome = catch_panic(|| self.supervise()).unwrap_or_else(|message| {
            Err(io::Error::other(format!(
                "the control thread died: {message}"
            )))
        });
        if let Err(error) = outcome {
            self.shared.fail(&error);
        }
        self.shared.lifecycle.advance(Phase::Exiting);
        self.shared.wake_all();
        self.join_workers();
        drop(self.attachment);
        lock(&self.shared.listening_ports).release();
        lock(&self.shared.source_ports).release();
        self.shared.lifecycle.advance(Phase::Ended);
    }

    fn supervise(&mut self) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        let mut wait_set = WaitSet::new(&shared.supervisor, [self.monitor.as_fd().as_raw_fd()]);
        let mut resolver = Resolver::new(shared.settings.max_neighbours);
        let mut liveness = Liveness::new(&self.handles);
        let mut next_check = Instant::now() + CHECK_INTERVAL;
        loop {
            shared.supervisor.arm();
            self.follow_kernel()?;
            let now = Instant::now();
            self.resolve_neighbours(&mut resolver, now);
            if now >= next_check {
                next_check = now + CHECK_INTERVAL;
                resolver.forget_unused(now);
                self.check_queues()?;
                liveness.check()?;
            }
            let next_sample = self.cookies.attend(&shared, &mut liveness, now)?;
            let deadline = shared.lifecycle.drain_deadline();
            let mut mailboxes = shared.mailboxes.iter();
            if shared.lifecycle.phase() >= Phase::Exiting
                || deadline.is_some_and(|deadline| now >= deadline)
                || mailboxes.all(|mailbox| mailbox.drained.load(Ordering::Acquire))
            {
                return Ok(());
            }
            let wake_at = deadline
                .unwrap_or(next_check)
                .min(next_check)
                .min(next_sample);
            shared.supervisor.disarm(wait_set.wait(wake_at - now));
        }
    }

    fn follow_kernel(&mut self) -> io::Result<()> {
        self.monitor.update()?;
        let (shared, network) = (&self.shared, self.monitor.network());
        let known = shared.network.snapshot();
        if *network == *known {
            return Ok(());
        }
        shared.network.publish(network.clone());
        for mailbox in &shared.mailboxes {
            mailbox.doorbell.ring();
        }
        if network.addresses != known.addresses {
            let ips = network.ips();
            tracing::info!(addresses = ?ips, "the interface's addresses changed");
            shared.steering.set_addresses(&ips).map_err(from_xdp)?;
            lock(&shared.listening_ports).follow_addresses(network, &shared.steering)?;
        }
        Ok(())
    }

    fn resolve_neighbours(&mut self, resolver: &mut Resolver, now: Instant) {
        let queue = &self.shared.wanted_neighbours;
        // Bounded, so that busy workers cannot keep this thread from its other duties.
        for wanted in std::iter::from_fn(|| queue.pop()).take(queue.capacity()) {
            if self.monitor.is_settled(wanted.address) {
                continue;
            }
            let refused = match resolver.consider(wanted, now) {
                Verdict::Ask => self
                    .monitor
                    .solicit(wanted.address)
                    .inspect_err(|error| tracing::debug!(%error, ?wanted, "cannot resolve"))
                    .is_err(),
                Verdict::AskedRecently => false,
                Verdict::OverLimit => true,
            };
            self.shared
                .neighbours_refused
                .fetch_add(refused.into(), Ordering::Relaxed);
        }
    }

    /// The kernel does not announce new queues, and flows that hash to one would hang.
    fn check_queues(&self) -> io::Result<()> {
        let channels = Nic(self.monitor.network().link.index).channels();
        match channels.map(|channels| channels.receive) {
            Ok(queues) if queues > self.queues => Err(io::Error::other(format!(
                "{} went from {} to {queues} queues: start again to serve them all",
                self.shared.settings.interface, self.queues
            ))),
            _ => Ok(()),
        }
    }

    fn join_workers(&mut self) {
        let (mut deadline, mut steps_seen) = (Instant::now() + EXIT_PATIENCE, 0);
        for (index, worker) in self.workers.drain(..).enumerate() {
            while !worker.is_finished() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
                let mailboxes = self.shared.mailboxes.iter();
                let steps = mailboxes
                    .map(|mailbox| mailbox.exit_steps.load(Ordering::Relaxed))
                    .sum();
                if std::mem::replace(&mut steps_seen, steps) != steps {
                    deadline = Instant::now() + EXIT_PATIENCE;
                }
            }
            if !worker.is_finished() || worker.join().is_err() {
                self.shared.fail(&io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("worker {index} did not stop: its code must not block"),
                ));
            }
        }
    }
}
