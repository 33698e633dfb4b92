//! The workers of one stack, and how a thread that is none of them finds that stack.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::{io, slice};

use shunt_runtime::shared::lock;
use shunt_runtime::worker::Datapath;

use super::backlog::stack_ended;
use super::drain::Drain;
use super::events::Events;
use super::namespace::namespace;
use super::worker_ref::{Local, WorkerRef};
use crate::affinity::Affinity;

/// Each stack that has started for tokio, by network namespace: like a kernel socket, ours belongs
/// to the namespace of the thread that makes it. The entry of a stack that has ended stays, so that
/// its program does not go on with the kernel's sockets unawares.
static STACKS: Mutex<Vec<(u64, Weak<WorkerSet>)>> = Mutex::new(Vec::new());

#[derive(Default)]
pub(super) struct WorkerSet {
    arrived: Mutex<Vec<WorkerRef>>,
    /// In the order of their indices. Empty if the start failed.
    workers: OnceLock<Vec<WorkerRef>>,
    next_to_connect: AtomicUsize,
    idle_workers: Arc<AtomicUsize>,
}

impl WorkerSet {
    /// Makes the stack that `start` starts the one for this thread's namespace. Its tasks may look
    /// for it before `start` returns.
    pub(super) fn register<T>(start: impl FnOnce(&Arc<Self>) -> io::Result<T>) -> io::Result<T> {
        let (worker_set, namespace) = (Arc::<Self>::default(), namespace()?);
        let entry = Arc::downgrade(&worker_set);
        lock(&STACKS).push((namespace, entry.clone()));
        let started = start(&worker_set);
        worker_set.workers.get_or_init(Vec::new);
        lock(&STACKS).retain(|(place, other)| match started {
            Ok(_) => *place != namespace || other.strong_count() > 0,
            Err(_) => !other.ptr_eq(&entry),
        });
        started
    }

    /// Each worker calls this once.
    pub(super) fn join(&self, datapath: Datapath, affinity: Affinity, has_no_tasks: bool) -> Local {
        let count = datapath.shared.worker_count();
        let drain = Drain::new(Arc::clone(&self.idle_workers));
        let local = Local::new(datapath, Events::new(drain, affinity, has_no_tasks));
        let mut arrived = lock(&self.arrived);
        arrived.push(local.worker.clone());
        if arrived.len() == count {
            arrived.sort_by_key(|worker| worker.handle().index);
            self.workers.get_or_init(|| std::mem::take(&mut arrived));
        }
        local
    }

    pub(super) fn all(&self) -> &[WorkerRef] {
        self.workers.wait()
    }
}

/// The workers that serve the calling thread's new sockets.
pub(super) enum SocketWorkers {
    /// The thread is itself a worker.
    Own(WorkerRef),
    All(Arc<WorkerSet>),
}

impl SocketWorkers {
    /// `None` if no stack has been started.
    pub(super) fn find() -> io::Result<Option<Self>> {
        if let Some(worker) = WorkerRef::current() {
            return Ok(Some(Self::Own(worker)));
        }
        if lock(&STACKS).is_empty() {
            return Ok(None);
        }
        let (namespace, mut found) = (namespace()?, Vec::new());
        for (_, worker_set) in lock(&STACKS).iter().filter(|(at, _)| *at == namespace) {
            found.push(worker_set.upgrade());
        }
        if found.is_empty() {
            return Ok(None);
        }
        let mut running = found.into_iter().flatten();
        let worker_set = running.find(|worker_set| !worker_set.all().is_empty());
        Ok(Some(Self::All(worker_set.ok_or_else(stack_ended)?)))
    }

    pub(super) fn all(&self) -> &[WorkerRef] {
        match self {
            Self::Own(worker) => slice::from_ref(worker),
            Self::All(worker_set) => worker_set.all(),
        }
    }

    /// Each in turn.
    pub(super) fn into_one(self) -> WorkerRef {
        match self {
            Self::Own(worker) => worker,
            Self::All(worker_set) => {
                let (workers, turn) = (worker_set.all(), &worker_set.next_to_connect);
                workers[turn.fetch_add(1, Ordering::Relaxed) % workers.len()].clone()
            }
        }
    }
}
