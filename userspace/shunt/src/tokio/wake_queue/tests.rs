use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Wake, Waker};
use std::thread;

use shunt_ipc::client::{Change, Observer};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinHandle, yield_now};

use crate::tokio::channel_stream::{READER, Waiters};

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// A task that ends when it is woken. It has waited by the time that this returns.
async fn spawn_waiter(waiters: &Arc<Waiters>) -> JoinHandle<()> {
    let (waiters, has_waited) = (Arc::clone(waiters), Arc::new(Mutex::new(false)));
    let flag = Arc::clone(&has_waited);
    let task = tokio::spawn(poll_fn(move |context| {
        if std::mem::replace(&mut flag.lock().unwrap(), true) {
            return Poll::Ready(());
        }
        waiters.add(context.waker(), READER);
        Poll::Pending
    }));
    while !*has_waited.lock().unwrap() {
        yield_now().await;
    }
    task
}

fn notify_from_another_thread(all: &[Arc<Waiters>]) {
    thread::scope(|scope| {
        scope.spawn(|| all.iter().for_each(|it| it.notify(Change::BOTH)));
    });
}

/// One whose queue has started.
fn runtime() -> Runtime {
    let runtime = Builder::new_current_thread().build().unwrap();
    runtime.block_on(async {
        spawn_waiter(&Arc::default()).await.abort();
        yield_now().await;
    });
    runtime
}

#[test]
fn a_batch_wakes_one_task_from_outside_the_runtime() {
    let (runtime, all) = (runtime(), [(); 50].map(|()| Arc::<Waiters>::default()));
    runtime.block_on(async {
        let mut tasks = Vec::new();
        for waiters in &all {
            tasks.push(spawn_waiter(waiters).await);
        }
        notify_from_another_thread(&all);
        assert_eq!(runtime.metrics().global_queue_depth(), 1);
        for task in tasks {
            task.await.unwrap();
        }
    });
}

#[test]
fn another_executor_is_woken_while_it_blocks_the_runtime() {
    let (waiters, flag) = ([Arc::<Waiters>::default()], Arc::<Flag>::default());
    runtime().block_on(async {
        let task = spawn_waiter(&waiters[0]).await;
        waiters[0].add(&Waker::from(Arc::clone(&flag)), READER);
        notify_from_another_thread(&waiters);
        assert!(flag.0.load(SeqCst));
        task.await.unwrap();
    });
}

#[test]
fn tasks_are_woken_after_their_thread_has_run_another_runtime() {
    let (first, all) = (runtime(), [(); 2].map(|()| Arc::<Waiters>::default()));
    let tasks = all.each_ref().map(|it| first.block_on(spawn_waiter(it)));
    notify_from_another_thread(&all[..1]);
    drop(runtime());
    notify_from_another_thread(&all[1..]);
    for task in tasks {
        first.block_on(task).unwrap();
    }
}
