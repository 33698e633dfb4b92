//! The control thread: keeps workers informed of the kernel's changes, and ends the stack.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{io, thread};

use shunt_host::{KernelConnections, Monitor};

use super::cookies::CookieSwitch;
use super::liveness::Liveness;
use super::local_listeners::LocalListeners;
use super::routing::Routing;
use super::syn_loss::SynLoss;
use super::user::User;
use super::workers::Workers;
use crate::devices::Devices;
use crate::errors::catch_panic;
use crate::hot_restart::HotRestart;
use crate::shared::doorbell::WaitSet;
use crate::shared::lifecycle::Phase;
use crate::shared::{Shared, lock};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Supervisor {
    shared: Arc<Shared>,
    monitor: Monitor,
    devices: Devices,
    hot_restart: HotRestart,
    workers: Workers,
    cookies: CookieSwitch,
}

impl Supervisor {
    /// Takes the last steps of the start, and returns once the stack serves or has ended again.
    pub(super) fn start(
        shared: &Arc<Shared>,
        monitor: Monitor,
        mut devices: Devices,
        mut hot_restart: HotRestart,
        workers: Workers,
        user: Option<User>,
    ) -> io::Result<()> {
        let mut cookies = CookieSwitch::new(shared);
        let serves = workers.are_ready && {
            let changed = user.map_or(Ok(()), |user| user.take_over(shared, &workers.handles));
            let defended = changed.and_then(|()| cookies.apply(shared, &mut devices, false));
            let taken = defended.and_then(|()| hot_restart.take_over(&mut devices));
            taken.inspect_err(|error| shared.fail(error)).is_ok()
        };
        let supervisor = Self {
            shared: Arc::clone(shared),
            monitor,
            devices,
            hot_restart,
            workers,
            cookies,
        };
        let spawned = thread::Builder::new()
            .name("shunt-control".to_owned())
            .spawn(move || supervisor.run());
        spawned.inspect_err(|error| shared.fail(error))?;
        if serves {
            return Ok(());
        }
        shared.lifecycle.wait()?;
        Err(io::Error::other("the stack ended before it had started"))
    }

    fn run(mut self) {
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
        let stuck = self.workers.join(&self.shared);
        drop(self.devices);
        lock(&self.shared.listening_ports).release();
        // Another process takes its end to mean that the queues are free, and a stuck worker has some.
        let hot_restart = (!stuck.is_empty()).then_some(self.hot_restart);
        lock(&self.shared.source_ports).release();
        self.shared.lifecycle.advance(Phase::Ended);
        stuck.into_iter().for_each(|worker| drop(worker.join()));
        drop(hot_restart);
    }

    fn supervise(&mut self) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        let mut wait_set = WaitSet::new(&shared.supervisor, []);
        let mut local_listeners = LocalListeners::new()?;
        let mut syn_loss = SynLoss::default();
        let mut routing = Routing::new(&shared)?;
        let mut liveness = Liveness::new(
            &self.workers.handles,
            shared.settings.blocked_worker_timeout,
        );
        // A thread's first reading opens a file, for which there may later be no descriptor.
        shared.steering.counters()?;
        let mut next_check = Instant::now() + CHECK_INTERVAL;
        loop {
            shared.supervisor.arm();
            let syncs = shared.syncs_requested.load(Ordering::SeqCst);
            let next_step = self.hot_restart.poll(&mut self.devices)?;
            let has_devices = !self.hot_restart.has_lent_devices();
            let mut changes = self.monitor.update()?;
            let now = Instant::now();
            if self.hot_restart.take_device_check() || now >= next_check {
                next_check = now + CHECK_INTERVAL;
                routing.forget_unused(now);
                liveness.check()?;
                syn_loss.check(&shared, &self.workers.handles)?;
                self.hot_restart.check();
                if has_devices {
                    self.devices.check(&mut self.monitor, &mut changes)?;
                }
                self.monitor.poll_sysctls(&mut changes)?;
            } else if changes.links && has_devices {
                self.devices.follow(self.monitor.links())?;
            }
            shared.follow(self.monitor.network(), changes)?;
            routing.poll(&shared, &self.workers.handles, &mut self.monitor, now);
            let next_sample = self
                .cookies
                .poll(&shared, &mut self.devices, &mut liveness, now)?;
            let next_accept = match self.hot_restart.is_replaced() {
                true => local_listeners.close(),
                false => local_listeners.poll(&shared, &self.workers.handles),
            };
            let deadline = shared.lifecycle.drain_deadline();
            let mut mailboxes = shared.mailboxes.iter();
            if shared.lifecycle.phase() >= Phase::Exiting
                || mailboxes.all(|mailbox| mailbox.drained.load(Ordering::Acquire))
                    && !self.hot_restart.forwards_for_old_processes()
            {
                return Ok(());
            }
            if deadline.is_some_and(|deadline| now >= deadline) {
                self.hot_restart.terminate_old_processes();
                return Ok(());
            }
            if self.cookies.is_current(self.monitor.network()) {
                shared.syncs_done.store(syncs, Ordering::SeqCst);
            }
            let next_expiry = shared.expire_sources(now)?;
            let next_listing = check_kernel_connections(&shared, now)?;
            let wake_at = [deadline, next_accept, next_step, next_expiry, next_listing]
                .into_iter()
                .flatten();
            let wake_at = wake_at.fold(next_check.min(next_sample), Instant::min);
            let monitor = self.monitor.as_fd().as_raw_fd();
            let others = local_listeners
                .descriptors()
                .chain(self.hot_restart.descriptors());
            wait_set.replace_others(others.chain([monitor]));
            shared.supervisor.disarm(wait_set.wait(wake_at - now));
        }
    }
}

/// Returns when to call it again. Workers can open ports while the kernel makes its list.
fn check_kernel_connections(shared: &Shared, now: Instant) -> io::Result<Option<Instant>> {
    let next = lock(&shared.listening_ports)
        .kernel_connections
        .next_check();
    if next.is_none_or(|at| now < at) {
        return Ok(next);
    }
    let ports = lock(&shared.listening_ports).kernel_connections.ports();
    let open = KernelConnections::list(&ports)
        .inspect_err(|error| tracing::debug!(%error, "cannot list the kernel's connections"));
    let connections = &mut lock(&shared.listening_ports).kernel_connections;
    connections.update(open.ok(), now, &shared.steering)?;
    Ok(connections.next_check())
}
