//! The tasks that wait for one thing.

use std::task::Waker;

/// A task that gave up waiting leaves its waker behind. At this many, all must ask again.
const MOST_WAKERS: usize = 1024;

/// One task's waker, kept after use: the same task usually waits again, and cloning costs atomics.
#[derive(Default)]
pub(super) struct Waiter {
    waker: Option<Waker>,
    waiting: bool,
}

impl Waiter {
    /// Takes the place of any other task, which is woken to find another.
    #[inline]
    pub(super) fn wait(&mut self, waker: &Waker) {
        if !self.holds(waker) {
            self.wake();
            self.waker = Some(waker.clone());
        }
        self.waiting = true;
    }

    #[inline]
    fn holds(&self, waker: &Waker) -> bool {
        (self.waker.as_ref()).is_some_and(|kept| kept.will_wake(waker))
    }

    pub(super) fn holds_other_than(&self, waker: &Waker) -> bool {
        self.waiting && !self.holds(waker)
    }

    #[inline]
    pub(super) fn wake(&mut self) {
        if std::mem::take(&mut self.waiting)
            && let Some(waker) = &self.waker
        {
            waker.wake_by_ref();
        }
    }
}

/// Any number of tasks. They are handed on to be woken, so that no lock is held meanwhile.
#[derive(Default)]
pub(super) struct Wakers {
    /// Most often the only one, which then needs no allocation.
    first: Option<Waker>,
    others: Vec<Waker>,
}

impl Wakers {
    /// Returns the tasks that must ask again, if there were too many.
    #[inline]
    #[must_use]
    pub(super) fn add(&mut self, waker: &Waker) -> Option<Self> {
        if self.contains(waker) {
            return None;
        }
        let crowd = (self.others.len() >= MOST_WAKERS).then(|| std::mem::take(self));
        self.others.extend(self.first.replace(waker.clone()));
        crowd
    }

    #[inline]
    pub(super) fn contains(&self, waker: &Waker) -> bool {
        (self.first.iter().chain(&self.others)).any(|kept| kept.will_wake(waker))
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none() && self.others.is_empty()
    }

    #[inline]
    pub(super) fn take_from(&mut self, other: &mut Self) {
        if let Some(waker) = other.first.take() {
            match self.first {
                None => self.first = Some(waker),
                Some(_) => self.others.push(waker),
            }
        }
        if !other.others.is_empty() {
            self.others.append(&mut other.others);
        }
    }

    #[inline]
    pub(super) fn wake(&mut self) {
        if let Some(first) = self.first.take() {
            first.wake();
        }
        if !self.others.is_empty() {
            self.others.drain(..).for_each(Waker::wake);
        }
    }
}
