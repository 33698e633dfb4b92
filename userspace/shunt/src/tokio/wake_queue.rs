//! Wakes the tasks of a single-threaded runtime from a task of that runtime.
//!
//! Each wake-up that such a runtime gets from another thread costs a system call. With a queue, a
//! whole batch costs one.

use std::cell::RefCell;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, RawWakerVTable, Waker};

use shunt_runtime::shared::lock;
use tokio::runtime::{Handle, Id, RuntimeFlavor};

use super::wakers::Wakers;

#[derive(Default)]
pub(super) struct WakeQueue(Mutex<State>);

#[derive(Default)]
struct State {
    waiting: Wakers,
    /// The queue's own task, while it waits.
    task: Option<Waker>,
    is_closed: bool,
}

/// Closes its queue when the task or the thread has no more use for it.
struct Open(Arc<WakeQueue>);

struct OfThread {
    runtime: Id,
    queue: Open,
    /// What the runtime's tasks have. It is known once the queue's task has run on this thread.
    vtable: Option<&'static RawWakerVTable>,
}

thread_local! {
    static CURRENT: RefCell<Option<OfThread>> = const { RefCell::new(None) };
}

impl WakeQueue {
    /// The queue for the task that is being polled. Another executor's waker has none, since that
    /// executor may block the runtime.
    #[inline]
    pub(super) fn of(waker: &Waker) -> Option<Arc<Self>> {
        let runtime = Handle::try_current().ok();
        let runtime = runtime.filter(|it| it.runtime_flavor() == RuntimeFlavor::CurrentThread)?;
        let find = |current: &RefCell<Option<OfThread>>| {
            let current = current.borrow();
            let it = current.as_ref().filter(|it| it.runtime == runtime.id())?;
            let is_task = it.vtable.is_some_and(|it| std::ptr::eq(it, waker.vtable()));
            Some(is_task.then(|| Arc::clone(&it.queue.0)))
        };
        CURRENT.try_with(find).ok()?.unwrap_or_else(|| {
            Self::start(&runtime);
            None
        })
    }

    #[cold]
    fn start(runtime: &Handle) {
        let queue = Arc::<Self>::default();
        drop(CURRENT.replace(Some(OfThread {
            runtime: runtime.id(),
            queue: Open(Arc::clone(&queue)),
            vtable: None,
        })));
        let (open, mut batch) = (Open(queue), Wakers::default());
        runtime.spawn(poll_fn(move |context| {
            open.0.run(context.waker(), &mut batch)
        }));
    }

    fn run(self: &Arc<Self>, task: &Waker, batch: &mut Wakers) -> Poll<()> {
        // This fails only while the thread ends.
        let _ = CURRENT.try_with(|current| {
            let mut current = current.borrow_mut();
            if let Some(it) = current.as_mut().filter(|it| Arc::ptr_eq(&it.queue.0, self)) {
                it.vtable = Some(task.vtable());
            }
        });
        let mut state = lock(&self.0);
        if state.is_closed {
            return Poll::Ready(());
        }
        std::mem::swap(batch, &mut state.waiting);
        state.task = Some(task.clone());
        drop(state);
        batch.wake();
        Poll::Pending
    }

    /// Takes the wakers, unless it has closed.
    #[inline]
    pub(super) fn take_from(&self, wakers: &mut Wakers) {
        let mut state = lock(&self.0);
        if !state.is_closed {
            state.waiting.take_from(wakers);
            let task = state.task.take();
            drop(state);
            task.into_iter().for_each(Waker::wake);
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let closed = State {
            is_closed: true,
            ..State::default()
        };
        let mut last = std::mem::replace(&mut *lock(&self.0.0), closed);
        last.waiting.wake();
        last.task.into_iter().for_each(Waker::wake);
    }
}

#[cfg(test)]
mod tests;
