//! How tasks reach a worker: on its own thread through a thread-local, and from others by message.

use std::any::Any;
use std::cell::RefCell;
use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use crossbeam_queue::SegQueue;
use shunt_runtime::shared::Shared;
use shunt_runtime::worker::{Datapath, WorkerHandle};
use shunt_tcp::ListenOptions;
use tokio::sync::watch;

use super::backlog::stack_ended;
use super::events::Events;

/// A worker that takes longer to answer is stuck in the application's code.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const ANSWER_POLL: Duration = Duration::from_millis(1);

thread_local! {
    /// [`LocalGuard`] empties it. With a destructor, each access would first test whether that ran.
    static LOCAL: ManuallyDrop<RefCell<Option<Box<Local>>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
}

pub(super) struct Local {
    pub(super) datapath: Datapath,
    pub(super) events: Events,
    pub(super) worker: WorkerRef,
    /// The driver, while it sleeps.
    pub(super) sleeper: Option<Waker>,
}

/// Keeps a worker in the thread-local, until dropped.
pub(super) struct LocalGuard(());

impl Local {
    pub(super) fn new(datapath: Datapath, events: Events) -> Self {
        let mut defaults = datapath.listen_options();
        // Nagle's algorithm starts on, as it does for tokio's sockets.
        defaults.socket.nodelay = false;
        let worker = WorkerRef(Arc::new(Address {
            handle: datapath.handle.clone(),
            stopping: events.stopping.subscribe(),
            defaults,
            zone: datapath.shared.zone,
            shared: Arc::downgrade(&datapath.shared),
            messages: SegQueue::new(),
            called: AtomicBool::new(false),
            gone: AtomicBool::new(false),
        }));
        Self {
            datapath,
            events,
            worker,
            sleeper: None,
        }
    }

    pub(super) fn enter(self) -> LocalGuard {
        LOCAL.with(|local| local.replace(Some(Box::new(self))));
        LocalGuard(())
    }

    /// `None` on any thread but that of a worker with a runtime.
    #[inline]
    pub(super) fn with<R>(code: impl FnOnce(&mut Self) -> Option<R>) -> Option<R> {
        LOCAL
            .try_with(|local| code(local.try_borrow_mut().ok()?.as_deref_mut()?))
            .ok()?
    }

    /// A task that tokio woke for reasons of its own has something for the engine.
    #[cold]
    fn interrupt_sleep(&mut self) {
        if let Some(driver) = self.sleeper.take() {
            self.datapath.wake_up(false);
            driver.wake();
        }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        self.worker.0.gone.store(true, Ordering::Relaxed);
        self.worker.discard_if_gone();
    }
}

impl Drop for LocalGuard {
    fn drop(&mut self) {
        drop(LOCAL.with(|local| local.take()));
    }
}

type Command = Box<dyn FnOnce(&mut Datapath, &mut Events) + Send>;

struct Address {
    handle: WorkerHandle,
    stopping: watch::Receiver<bool>,
    defaults: ListenOptions,
    zone: u32,
    shared: Weak<Shared>,
    messages: SegQueue<Command>,
    /// The worker has been asked to read its messages, and has not yet begun.
    called: AtomicBool,
    gone: AtomicBool,
}

/// The worker that a listener or a stream belongs to.
#[derive(Clone)]
pub(super) struct WorkerRef(Arc<Address>);

impl WorkerRef {
    pub(super) fn current() -> Option<Self> {
        Local::with(|local| Some(local.worker.clone()))
    }

    pub(super) fn handle(&self) -> &WorkerHandle {
        &self.0.handle
    }

    pub(super) fn defaults(&self) -> ListenOptions {
        self.0.defaults
    }

    /// Of the link-local addresses on the stack's interface.
    pub(super) fn zone(&self) -> u32 {
        self.0.zone
    }

    /// The TTL in force for a socket that has set `chosen`, where zero stands for none.
    pub(super) fn ttl(&self, chosen: u8, is_ipv6: bool) -> u32 {
        match (chosen, self.0.shared.upgrade()) {
            (0, Some(shared)) => shared.hop_limit(is_ipv6).into(),
            (0, None) => shunt_wire::Envelope::DEFAULT_HOP_LIMIT.into(),
            _ => chosen.into(),
        }
    }

    pub(super) fn stopping(&self) -> watch::Receiver<bool> {
        self.0.stopping.clone()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Runs `code` if this is the worker's own thread.
    #[inline]
    pub(super) fn with_local<R>(&self, code: impl FnOnce(&mut Local) -> Option<R>) -> Option<R> {
        Local::with(|local| {
            if !self.is(&local.worker) {
                return None;
            }
            if local.sleeper.is_some() {
                local.interrupt_sleep();
            }
            code(local)
        })
    }

    /// Runs `code` on the worker: now if this is its thread, and otherwise soon, in the order of
    /// sending. If the worker has ended, `code` is dropped.
    #[inline]
    pub(super) fn send(&self, code: impl FnOnce(&mut Datapath, &mut Events) + Send + 'static) {
        let mut code = Some(code);
        self.with_local(|local| {
            code.take()?(&mut local.datapath, &mut local.events);
            Some(())
        });
        if let Some(code) = code {
            self.post(Box::new(code));
        }
    }

    /// As [`send`](Self::send), and blocks until there is a result.
    pub(super) fn ask<R: Send + 'static>(
        &self,
        code: impl FnOnce(&mut Datapath, &mut Events) -> R + Send + 'static,
    ) -> io::Result<R> {
        let (reply, answer) = mpsc::sync_channel(1);
        self.send(move |datapath, events| drop(reply.try_send(code(datapath, events))));
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        while Instant::now() < deadline {
            match answer.recv_timeout(ANSWER_POLL) {
                Ok(result) => return Ok(result),
                Err(RecvTimeoutError::Disconnected) => return Err(stack_ended()),
                // This may be a worker's thread, for which the other is waiting in the same way.
                Err(RecvTimeoutError::Timeout) => Self::current().iter().for_each(Self::read_now),
            }
        }
        let message = format!("Shunt's worker {} does not answer", self.0.handle.index);
        Err(io::Error::new(io::ErrorKind::TimedOut, message))
    }

    fn read_now(&self) {
        let address = Arc::downgrade(&self.0);
        self.send(move |datapath, events| read_messages(&address, datapath, events));
    }

    #[inline(never)]
    fn post(&self, message: Command) {
        self.0.messages.push(message);
        if !self.discard_if_gone() && !self.0.called.swap(true, Ordering::AcqRel) {
            let address = Arc::downgrade(&self.0);
            self.0.handle.submit(move |datapath, application| {
                if let Some(events) = (application as &mut dyn Any).downcast_mut() {
                    read_messages(&address, datapath, events);
                }
            });
        }
    }

    /// Dropping a message is what tells its sender that no answer will come.
    fn discard_if_gone(&self) -> bool {
        fence(Ordering::SeqCst);
        let gone = self.0.gone.load(Ordering::Relaxed);
        while gone && self.0.messages.pop().is_some() {}
        gone
    }
}

fn read_messages(address: &Weak<Address>, datapath: &mut Datapath, events: &mut Events) {
    let Some(address) = address.upgrade() else {
        return;
    };
    address.called.swap(false, Ordering::AcqRel);
    // Only those that are there now, so that busy tasks cannot starve the queues.
    let messages = &address.messages;
    for message in std::iter::from_fn(|| messages.pop()).take(messages.len()) {
        message(datapath, events);
    }
}
