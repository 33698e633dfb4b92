//! What the workers, the supervisor and the user's handle have in common.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use shunt_xdp::Steering;

use super::directory::FlowDirectory;
use super::doorbell::Doorbell;
use super::handoff::Inbox;
use super::lifecycle::Lifecycle;
use super::published::Published;
use crate::Metrics;
use crate::kernel::resolver::Wanted;
use crate::kernel::routes::Network;
use crate::ports::listening::{Listener, ListeningPorts};
use crate::ports::sources::SourcePorts;
use crate::settings::Settings;

pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) steering: Steering,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) mailboxes: Box<[Mailbox]>,
    /// A single worker owns every flow, and needs none.
    pub(crate) directory: Option<FlowDirectory>,
    pub(crate) network: Published<Network>,
    pub(crate) listeners: Published<Vec<Listener>>,
    pub(crate) listening_ports: Mutex<ListeningPorts>,
    pub(crate) source_ports: Mutex<SourcePorts>,
    pub(crate) wanted_neighbours: ArrayQueue<Wanted>,
    pub(crate) neighbours_refused: AtomicU64,
    pub(crate) xdp_cookies_on: AtomicBool,
    pub(crate) supervisor: Doorbell,
}

/// How other threads reach one worker. Aligned so that no two share a cache line.
#[repr(align(128))]
pub(crate) struct Mailbox {
    pub(crate) doorbell: Doorbell,
    pub(crate) inbox: Inbox,
    /// The stack is draining, and this worker has nothing left to deliver.
    pub(crate) drained: AtomicBool,
    /// Rises while the worker ends its connections, which can take seconds.
    pub(crate) exit_steps: AtomicU64,
    /// Set when the worker has left its loop.
    pub(crate) last_metrics: OnceLock<Metrics>,
}

impl Mailbox {
    pub(crate) fn new(inbox: Inbox) -> io::Result<Self> {
        Ok(Self {
            doorbell: Doorbell::new()?,
            inbox,
            drained: AtomicBool::new(false),
            exit_steps: AtomicU64::new(0),
            last_metrics: OnceLock::new(),
        })
    }
}

impl Shared {
    pub(crate) fn wake_all(&self) {
        self.supervisor.ring();
        for mailbox in &self.mailboxes {
            mailbox.doorbell.ring();
        }
    }

    pub(crate) fn drain(&self, grace: Duration) {
        self.lifecycle.drain(grace);
        self.wake_all();
    }

    pub(crate) fn fail(&self, error: &io::Error) {
        self.lifecycle.fail(error);
        self.wake_all();
    }

    pub(crate) fn worker_died(&self, worker: usize, panic: &str) {
        self.fail(&io::Error::other(format!("worker {worker} died: {panic}")));
    }
}

/// No update under these locks can be left half done, so a poisoned one is as good as any.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
