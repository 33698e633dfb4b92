//! `install`: workers that run only TCP, beside the application's own runtime.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use shunt_runtime::settings::Settings;
use shunt_runtime::worker::{Datapath, SLEEP_SLOP, use_batch_scheduling};

use super::drain::FINAL_GRACE;
use super::local_client::LocalClients;
use super::provider::Provider;
use super::worker_ref::Local;
use super::worker_set::WorkerSet;
use crate::affinity::Affinity;

use crate::{Builder, Stack};

/// The stack that this process's [`shunt::tokio`](super) sockets use. Keep it until the program
/// ends.
///
/// Dropping it closes every connection and still delivers the data that was written, as process
/// exit does for kernel sockets. The drop waits up to ten seconds for delivery.
#[must_use = "dropping the stack stops it: keep it, as in `let _stack = ...`"]
pub struct Installed {
    stack: Stack,
    worker_set: Arc<WorkerSet>,
}

impl Builder {
    /// Starts the stack. From then on, the [`shunt::tokio`](super) sockets that any thread creates
    /// use it. The application keeps its own runtime, and none of its code runs on the workers.
    ///
    /// Addresses given to [`listen`](Self::listen) are only reserved, and
    /// [`TcpListener::bind`](super::TcpListener::bind) opens them. If you set a
    /// [`user`](Self::user), you must reserve any port below 1024 in this way.
    ///
    /// A worker that shares its CPU with the application does not preempt the application's
    /// threads. It also does not spin, unless you set [`spin`](Self::spin).
    ///
    /// # Errors
    /// The errors of [`start`](Self::start), and `AlreadyExists` if a stack is already installed.
    pub fn install(mut self) -> io::Result<Installed> {
        Provider::require_none()?;
        let shares_cpus = share_cpus(&mut self.settings);
        self.tools.listens_late = true;
        WorkerSet::register(|worker_set| {
            let (for_workers, affinity) = (Arc::clone(worker_set), Affinity::current());
            let stack = self.launch(move |datapath: Datapath, ready: &dyn Fn()| {
                if shares_cpus {
                    use_batch_scheduling();
                }
                run(for_workers.join(datapath, affinity, true), ready)
            })?;
            let worker_set = Arc::clone(worker_set);
            Ok(Installed { stack, worker_set })
        })
    }
}

/// Says whether the workers share CPUs with the calling thread. They then spin only if told to.
fn share_cpus(settings: &mut Settings) -> bool {
    let ours = Affinity::current();
    let shares =
        (settings.cpus.as_ref()).is_none_or(|cpus| cpus.iter().any(|cpu| ours.contains(*cpu)));
    if shares {
        settings.spin.get_or_insert(Duration::ZERO);
    }
    shares
}

fn run(mut local: Local, ready: &dyn Fn()) -> io::Result<()> {
    let (datapath, events) = (&mut local.datapath, &mut local.events);
    ready();
    loop {
        datapath.clock.read();
        if datapath.poll_control(events).is_break() {
            return datapath.finish(events);
        }
        events.read_commands(datapath);
        datapath.receive(events);
        datapath.transmit(events)?;
        let deadline = events.end_turn(datapath);
        if let Some(time) = datapath.time_to_sleep(deadline, SLEEP_SLOP)
            && events.fall_asleep(datapath)
        {
            datapath.sleep(time);
        }
    }
}

impl Installed {
    /// Like [`Stack::wait`]. After this call, a shutdown does not wait for this value to be
    /// dropped.
    pub fn wait(&self) -> io::Result<()> {
        for worker in self.worker_set.all() {
            worker.send(|datapath, events| events.drain.give_up_on_main(datapath));
        }
        self.stack.wait()
    }
}

impl Deref for Installed {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        &self.stack
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        self.stack.shutdown(FINAL_GRACE);
        for worker in self.worker_set.all() {
            worker.send(|datapath, events| {
                events.drain.is_exiting = true;
                // The kernel sees to its own sockets.
                events.drain.local_clients = LocalClients::default();
                events.close_streams(datapath, |_| true);
                events.drain.main_is_done(datapath);
            });
        }
        // Whoever wants the outcome calls `wait`.
        let _ = self.wait();
    }
}

impl fmt::Debug for Installed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stack.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spin_that_was_set_is_kept_even_if_it_is_the_default() {
        let spin_of = |mut builder: Builder| {
            assert!(share_cpus(&mut builder.settings));
            builder.settings.spin
        };
        let usual = Duration::from_micros(500);
        assert_eq!(spin_of(Builder::new("eth0")), Some(Duration::ZERO));
        assert_eq!(spin_of(Builder::new("eth0").spin(usual)), Some(usual));
    }
}
