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

    /// Says whether a task was waiting.
    #[inline]
    pub(super) fn wake(&mut self) -> bool {
        let waiting = std::mem::take(&mut self.waiting);
        if waiting && let Some(waker) = &self.waker {
            waker.wake_by_ref();
        }
        waiting
    }
}

/// Any number of tasks. They are handed on to be woken, so that no lock is held meanwhile.
#[derive(Default)]
pub(super) struct Wakers(Vec<Waker>);

impl Wakers {
    pub(super) fn add(&mut self, waker: &Waker) {
        if self.0.iter().any(|kept| kept.will_wake(waker)) {
            return;
        }
        if self.0.len() >= MOST_WAKERS {
            self.wake();
        }
        self.0.push(waker.clone());
    }

    pub(super) fn take_from(&mut self, other: &mut Self) {
        while let Some(waker) = other.0.pop() {
            self.0.push(waker);
        }
    }

    #[inline]
    pub(super) fn wake(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}
