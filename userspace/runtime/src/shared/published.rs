//! A value that one thread replaces now and then, and of which each worker keeps a copy.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

#[derive(Default)]
pub(crate) struct Published<T> {
    version: AtomicU64,
    value: Mutex<Arc<T>>,
}

impl<T> Published<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            version: AtomicU64::new(0),
            value: Mutex::new(Arc::new(value)),
        }
    }

    pub(crate) fn publish(&self, value: T) {
        let value = Arc::new(value);
        *self.value.lock().unwrap_or_else(PoisonError::into_inner) = value;
        self.version.fetch_add(1, Ordering::Release);
    }

    pub(crate) fn snapshot(&self) -> Snapshot<T> {
        let version = self.version.load(Ordering::Acquire);
        let value = Arc::clone(&self.value.lock().unwrap_or_else(PoisonError::into_inner));
        Snapshot { version, value }
    }
}

pub(crate) struct Snapshot<T> {
    version: u64,
    value: Arc<T>,
}

impl<T> Snapshot<T> {
    #[inline]
    pub(crate) fn is_stale(&self, source: &Published<T>) -> bool {
        source.version.load(Ordering::Relaxed) != self.version
    }

    /// Says whether a newer value was taken. While nothing changes this is one load, and if another
    /// thread holds the lock, the snapshot just stays stale until the next call.
    #[inline]
    pub(crate) fn refresh(&mut self, source: &Published<T>) -> bool {
        let version = source.version.load(Ordering::Acquire);
        if version == self.version {
            return false;
        }
        let Ok(value) = source.value.try_lock().map(|value| Arc::clone(&value)) else {
            return false;
        };
        *self = Self { version, value };
        true
    }
}

impl<T> Deref for Snapshot<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}
