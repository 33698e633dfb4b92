//! Watching the frames that workers receive and send.

use std::fmt;
use std::sync::Arc;

use crate::worker::WorkerHandle;
use crate::worker::observers::Observer;

/// Keeps the observer of `Stack::tap` installed. After this is dropped, each worker drops the
/// observer before its next batch.
#[must_use = "dropping the tap removes it"]
pub struct Tap {
    workers: Arc<[WorkerHandle]>,
    observer: Observer,
}

impl Tap {
    pub(crate) fn new(workers: Arc<[WorkerHandle]>, observer: Observer) -> Self {
        let tap = Self { workers, observer };
        tap.on_every_worker(Vec::push);
        tap
    }

    fn on_every_worker(&self, change: fn(&mut Vec<Observer>, Observer)) {
        for worker in self.workers.iter() {
            let observer = Arc::clone(&self.observer);
            worker.submit(move |datapath, _| change(&mut datapath.io.observers, observer));
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.on_every_worker(|all, ours| all.retain(|other| !Arc::ptr_eq(other, &ours)));
    }
}

impl fmt::Debug for Tap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tap").finish_non_exhaustive()
    }
}
