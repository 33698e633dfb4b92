//! `start_tokio`: the worker's loop as a task among the application's tasks.
//!
//! A turn sends what the tasks wrote, receives, and puts itself at the back of tokio's queue, behind
//! the tasks that it has just woken. So replies leave as soon as those have run. `yield_now` would
//! instead cost a system call per turn, as would being the future of `block_on`.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use shunt_runtime::errors::panic_message;
use shunt_runtime::shared::Shared;
use shunt_runtime::shared::lifecycle::Phase;
use shunt_runtime::worker::Datapath;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::{self, LocalOptions};
use tokio::sync::oneshot;
use tokio::task::{JoinError, spawn_local};

use super::drain::FINAL_GRACE;
use super::worker_ref::Local;
use super::worker_set::WorkerSet;
use crate::affinity::Affinity;
use crate::{Builder, Stack};

/// tokio's timers have a resolution of a millisecond, and round up twice.
const SLEEP_SLOP: Duration = Duration::from_millis(2);
/// The task polls between two looks at tokio's timers and sockets, each of which is a system call.
const EVENT_INTERVAL: u32 = 256;
/// How long the exit waits for `spawn_blocking` work.
const BLOCKING_TIMEOUT: Duration = Duration::from_secs(1);

impl Builder {
    /// Starts the stack with one tokio runtime per worker. Each worker calls `main` with its index,
    /// and runs the returned future. Tasks use the TCP engine's buffers directly.
    ///
    /// **`main` runs once on each worker, so state that it creates belongs to that worker alone.**
    /// Create shared state first and move a clone in, or use [`install`](Self::install).
    ///
    /// This returns when every future has run as far as its first wait, so a listener that is
    /// bound at the top is ready by then. A future that fails or panics ends the stack. Once all
    /// have returned `Ok`, the stack [shuts down](Stack::shutdown) with a grace of ten seconds.
    ///
    /// Addresses given to [`listen`](Self::listen) are only reserved.
    /// [`TcpListener::bind`](super::TcpListener::bind) opens them.
    ///
    /// # Errors
    /// The errors of [`start`](Self::start), and the error of a future that fails before its first
    /// wait.
    pub fn start_tokio<F>(
        self,
        main: impl Fn(usize) -> F + Send + Sync + 'static,
    ) -> io::Result<Stack>
    where
        F: Future<Output = io::Result<()>> + 'static,
    {
        WorkerSet::register(|worker_set| {
            let common = Common {
                worker_set: Arc::clone(worker_set),
                affinity: Affinity::current(),
                mains_returned: Arc::default(),
            };
            self.launch(move |datapath, ready: &dyn Fn()| run(datapath, &main, &common, ready))
        })
    }
}

/// What the workers of one stack have in common.
struct Common {
    worker_set: Arc<WorkerSet>,
    /// That of the thread that started the stack.
    affinity: Affinity,
    mains_returned: Arc<AtomicUsize>,
}

/// A worker's whole life under the tokio API.
fn run<F: Future<Output = io::Result<()>> + 'static>(
    datapath: Datapath,
    make_main: &impl Fn(usize) -> F,
    common: &Common,
    ready: &dyn Fn(),
) -> io::Result<()> {
    let (shared, index, affinity) = (
        Arc::clone(&datapath.shared),
        datapath.index,
        common.affinity,
    );
    // Declared before the runtime, so that the tasks' streams still find it when they are dropped.
    let _guard = common.worker_set.join(datapath, affinity, false).enter();
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .event_interval(EVENT_INTERVAL)
        // Blocking work would otherwise inherit our CPU, and take turns with the packets.
        .on_thread_start(move || affinity.apply())
        .build_local(LocalOptions::default())?;
    let outcome = runtime.block_on(async {
        let (waiting, has_waited) = oneshot::channel();
        let main = spawn_local(with_first_wait(make_main(index), waiting));
        with_local(|local| local.events.drain.main_task = Some(main.id()));
        let returned = Arc::clone(&common.mains_returned);
        let main_watcher =
            spawn_local(async move { main_ended(&shared, index, main.await, &returned) });
        if has_waited.await.is_err() {
            // The failure must be on record before the thread that starts the stack hears from us.
            main_watcher.await?;
        }
        ready();
        spawn_local(drive())
            .await
            .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    });
    with_local(|local| local.events.drain.local_clients.cut_off());
    runtime.shutdown_timeout(BLOCKING_TIMEOUT);
    outcome
}

/// Signals when `main` has first had to wait. If it ends before that, the sender is dropped.
async fn with_first_wait<F: Future>(main: F, waiting: oneshot::Sender<()>) -> F::Output {
    let (mut main, mut waiting) = (pin!(main), Some(waiting));
    poll_fn(|context| {
        let poll = main.as_mut().poll(context);
        if poll.is_pending()
            && let Some(waiting) = waiting.take()
        {
            let _ = waiting.send(());
        }
        poll
    })
    .await
}

fn main_ended(
    shared: &Shared,
    worker: usize,
    outcome: Result<io::Result<()>, JoinError>,
    returned: &AtomicUsize,
) {
    match outcome.map_err(JoinError::try_into_panic) {
        Ok(Ok(())) => {
            with_local(|local| local.worker.clone())
                .send(|datapath, events| events.drain.main_is_done(datapath));
            let last = returned.fetch_add(1, Ordering::AcqRel) + 1 == shared.worker_count();
            if last && shared.lifecycle.phase() == Phase::Running {
                shared.drain(FINAL_GRACE);
            }
        }
        Ok(Err(error)) => shared.fail(&error),
        Err(Ok(panic)) => shared.worker_died(worker, &panic_message(panic)),
        Err(Err(_cancelled)) => {}
    }
}

enum Next {
    Turn,
    Sleep(Duration),
    Exit,
}

fn with_local<R>(code: impl FnOnce(&mut Local) -> R) -> R {
    Local::with(|local| Some(code(local))).expect("the driver runs on its worker's thread")
}

async fn drive() -> io::Result<()> {
    let doorbell = with_local(|local| local.datapath.doorbell().as_fd().as_raw_fd());
    let doorbell = watch(doorbell)?;
    loop {
        let rest = poll_fn(|context| match with_local(turn) {
            Ok(Next::Turn) => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
            Ok(Next::Sleep(time)) => Poll::Ready(Ok(Some(time))),
            Ok(Next::Exit) => Poll::Ready(Ok(None)),
            Err(error) => Poll::Ready(Err(error)),
        });
        match rest.await? {
            Some(time) => sleep(time, &doorbell).await?,
            None => return with_local(|local| local.datapath.finish(&mut local.events)),
        }
    }
}

/// For the descriptors of the worker's datapath only.
fn watch(descriptor: RawFd) -> io::Result<AsyncFd<RawFd>> {
    // SAFETY: the datapath keeps its descriptors open, and `run` drops it only after the runtime, and
    // with that the driver's task, which holds the result.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

#[inline]
fn turn(
    Local {
        datapath, events, ..
    }: &mut Local,
) -> io::Result<Next> {
    datapath.clock.read();
    if datapath.poll_control(events).is_break() {
        return Ok(Next::Exit);
    }
    events.read_commands(datapath);
    datapath.transmit(events)?;
    datapath.receive(events);
    let deadline = events.end_turn(datapath);
    Ok(match datapath.time_to_sleep(deadline, SLEEP_SLOP) {
        Some(time) if events.fall_asleep(datapath) => Next::Sleep(time),
        _ => Next::Turn,
    })
}

/// Ends on a frame, on the doorbell, after `time`, or when a task uses one of our sockets.
async fn sleep(time: Duration, doorbell: &AsyncFd<RawFd>) -> io::Result<()> {
    // Registered only while we sleep, or every arrival would pay for telling epoll.
    let queues: io::Result<Vec<_>> =
        with_local(|local| local.datapath.queue_descriptors().map(watch).collect());
    let queues = queues?;
    let mut timeout = pin!(tokio::time::sleep(time));
    let mut asleep = false;
    poll_fn(|context| {
        let rung = match doorbell.poll_read_ready(context)? {
            Poll::Ready(mut guard) => {
                guard.clear_ready();
                true
            }
            Poll::Pending => false,
        };
        let due = rung
            || timeout.as_mut().poll(context).is_ready()
            || queues
                .iter()
                .any(|queue| queue.poll_read_ready(context).is_ready());
        with_local(|local| {
            let interrupted = asleep && local.sleeper.take().is_none();
            if due || interrupted {
                local.datapath.wake_up(rung);
                return Poll::Ready(Ok(()));
            }
            asleep = true;
            local.sleeper = Some(context.waker().clone());
            Poll::Pending
        })
    })
    .await
}
