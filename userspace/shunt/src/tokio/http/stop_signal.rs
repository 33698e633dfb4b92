//! How a server's tasks learn that the stack stops.

use std::future::{pending, poll_fn};
use std::io;
use std::pin::pin;
use std::task::{Poll, Waker};

use tokio::sync::watch;
use tokio::task::coop::unconstrained;

use crate::tokio::provider::Provider;

/// Turns true when the stack stops, and closes when it has ended. `None` without a stack.
pub(super) type StopSignal = Option<watch::Receiver<bool>>;

pub(super) fn stop_signal() -> io::Result<StopSignal> {
    Ok(Provider::find()?.map(|provider| provider.stopping()))
}

/// A connection's task polls this for each request. `wait_for` alone would take a lock each time,
/// which many connections share.
pub(super) async fn stack_is_stopping(signal: StopSignal) {
    let Some(mut signal) = signal else {
        return pending().await;
    };
    let (unchanged, mut registered) = (signal.clone(), None::<Waker>);
    // A task that is out of budget would not be registered.
    let mut wait = pin!(unconstrained(signal.wait_for(|stopping| *stopping)));
    poll_fn(|context| {
        let waker = context.waker();
        if registered.as_ref().is_some_and(|it| it.will_wake(waker))
            && matches!(unchanged.has_changed(), Ok(false))
        {
            return Poll::Pending;
        }
        registered = Some(waker.clone());
        // The sender goes away only with the stack.
        wait.as_mut().poll(context).map(drop)
    })
    .await;
}

pub(super) async fn stack_has_ended(signal: StopSignal) {
    match signal {
        Some(mut signal) => while signal.changed().await.is_ok() {},
        None => pending().await,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::task::{Context, Wake};

    use super::*;

    #[derive(Default)]
    struct Task(AtomicBool);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }

    #[test]
    fn the_task_that_polled_last_hears_of_a_stop_or_an_end() {
        for stops in [true, false] {
            let (sender, signal) = watch::channel(false);
            let mut stopping = pin!(stack_is_stopping(Some(signal)));
            let [first, last] = [(); 2].map(|()| Arc::<Task>::default());
            let mut poll = |task: &Arc<Task>| {
                let waker = Waker::from(Arc::clone(task));
                stopping.as_mut().poll(&mut Context::from_waker(&waker))
            };
            for task in [&first, &first, &last, &last] {
                assert!(poll(task).is_pending());
            }
            match stops {
                true => sender.send(true).unwrap(),
                false => drop(sender),
            }
            assert!(last.0.load(Relaxed));
            assert!(poll(&last).is_ready());
        }
    }
}
