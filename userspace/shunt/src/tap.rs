//! Watching the frames that workers receive and send.

use std::fmt;
use std::sync::Arc;

use crate::control::shared::Shared;

/// Which way a frame was going.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the interface to a worker.
    Received,
    /// From a worker to the interface.
    Sent,
}

pub(crate) type Observer = Arc<dyn Fn(Direction, &[u8]) + Send + Sync>;

/// Keeps the observer of [`Stack::tap`](crate::Stack::tap) in place. Once this is dropped, each
/// worker lets go of the observer between two batches.
#[must_use = "dropping the tap removes it"]
pub struct Tap {
    shared: Arc<Shared>,
    observer: Observer,
}

impl Tap {
    pub(crate) fn new(shared: Arc<Shared>, observer: Observer) -> Self {
        let tap = Self { shared, observer };
        tap.on_every_worker(Vec::push);
        tap
    }

    fn on_every_worker(&self, change: fn(&mut Vec<Observer>, Observer)) {
        for mailbox in &self.shared.mailboxes {
            let observer = Arc::clone(&self.observer);
            mailbox.submit(Box::new(move |core, _| {
                change(&mut core.observers, observer)
            }));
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

#[cold]
pub(crate) fn show(observers: &[Observer], direction: Direction, frame: &[u8]) {
    for observer in observers {
        observer(direction, frame);
    }
}
