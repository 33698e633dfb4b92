//! How a runtime hears of changes.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

/// Which waiters should look again. A change can be reported that turns out to be none.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Change {
    pub reader: bool,
    pub writer: bool,
}

impl Change {
    pub const BOTH: Self = Self {
        reader: true,
        writer: true,
    };
}

/// What a runtime keeps with each stream and listener. Streams that follow each other in a slot
/// share one observer.
pub trait Observer: Default + Send + Sync + 'static {
    /// No lock of the client is held, so this may use and drop streams.
    fn notify(&self, change: Change);
    /// The stream is being dropped.
    fn reset(&self);
}

const PAGE: usize = 256;

/// One observer for each slot. They never move, so finding one takes no lock.
pub(super) struct Observers<O>(Box<[OnceLock<Box<[O]>>]>);

impl<O: Observer> Observers<O> {
    pub(super) fn new(slots: u32) -> Self {
        let pages = (slots as usize).div_ceil(PAGE);
        Self((0..pages).map(|_| OnceLock::new()).collect())
    }

    #[inline]
    pub(super) fn of(&self, slot: u32) -> &O {
        let page = &self.0[slot as usize / PAGE];
        &page.get_or_init(|| (0..PAGE).map(|_| O::default()).collect())[slot as usize % PAGE]
    }

    pub(super) fn notify_all(&self) {
        let observers = self.0.iter().filter_map(OnceLock::get).flatten();
        observers.for_each(|observer| observer.notify(Change::BOTH));
    }
}

/// No update under the client's locks can be left half done, so a poisoned one is as good as any.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
