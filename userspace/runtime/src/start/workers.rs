//! The workers' threads, from their start to their end.

use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::errors::catch_panic;
use crate::shared::Shared;
use crate::worker::{Datapath, WorkerHandle};

/// A worker that gets no nearer to its exit for this long is stuck in the application's code.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// What a worker's thread runs. It calls the second argument when the application is set up.
pub(crate) type Body = dyn Fn(Datapath, &dyn Fn()) -> io::Result<()> + Send + Sync;

pub(super) struct Workers {
    pub(super) handles: Arc<[WorkerHandle]>,
    threads: Vec<JoinHandle<()>>,
    /// Each has set its application up. If not, the lifecycle holds the reason.
    pub(super) are_ready: bool,
}

impl Workers {
    pub(super) fn spawn(
        shared: &Arc<Shared>,
        handles: &Arc<[WorkerHandle]>,
        body: &Arc<Body>,
    ) -> Self {
        let (mut threads, mut signals) = (Vec::new(), Vec::new());
        for handle in handles.iter().cloned() {
            let (ready, is_ready) = mpsc::sync_channel(1);
            let (for_worker, body) = (Arc::clone(shared), Arc::clone(body));
            let spawned = thread::Builder::new()
                .name(format!("shunt-{}", handle.index))
                // Nobody listens if another worker has already failed.
                .spawn(move || {
                    run(&for_worker, handle, &*body, &|| {
                        ready.try_send(()).unwrap_or_default()
                    })
                });
            threads.extend(spawned.inspect_err(|error| shared.fail(error)));
            signals.push(is_ready);
        }
        Self {
            handles: Arc::clone(handles),
            threads,
            are_ready: signals.iter().all(|is_ready| is_ready.recv().is_ok())
                && !shared.lifecycle.has_failed(),
        }
    }

    /// Returns the threads that are stuck.
    pub(super) fn join(self, shared: &Shared) -> Vec<JoinHandle<()>> {
        let mut stuck = Vec::new();
        let (mut deadline, mut steps_seen) = (Instant::now() + EXIT_TIMEOUT, 0);
        for (index, worker) in self.threads.into_iter().enumerate() {
            while !worker.is_finished() && Instant::now() < deadline {
                thread::sleep(Duration::from_millis(1));
                let mailboxes = shared.mailboxes.iter();
                let steps = mailboxes
                    .map(|mailbox| mailbox.exit_steps.load(Ordering::Relaxed))
                    .sum();
                if std::mem::replace(&mut steps_seen, steps) != steps {
                    deadline = Instant::now() + EXIT_TIMEOUT;
                }
            }
            if !worker.is_finished() {
                stuck.push(worker);
            } else if worker.join().is_ok() {
                continue;
            }
            shared.fail(&io::Error::new(
                io::ErrorKind::TimedOut,
                format!("worker {index} did not stop: its code must not block"),
            ));
        }
        // One that never ran may hold a queue.
        self.handles.iter().for_each(WorkerHandle::discard_requests);
        stuck
    }
}

fn run(shared: &Arc<Shared>, handle: WorkerHandle, body: &Body, ready: &dyn Fn()) {
    let index = handle.index;
    let outcome = catch_panic(|| {
        // Pinning comes first, so that the worker's memory is on its own NUMA node.
        shunt_host::pin_to(shared.plan.cpus[index])?;
        body(Datapath::new(Arc::clone(shared), handle)?, ready)
    });
    match outcome {
        Ok(Ok(())) => {}
        Ok(Err(error)) => shared.fail(&error),
        Err(panic) => shared.worker_died(index, &panic),
    }
}
