//! What a stack that is shutting down waits for besides its connections, and what it does not.
//!
//! It waits for the application's main future, which may be cleaning up, unless that shows no sign
//! of ever returning. It does not wait for the connections that sit idle in a client's pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use shunt_runtime::worker::Datapath;
use shunt_tcp::{Conn, Counter};
use tokio::task;

use super::backlog::Backlog;
use super::local_client::LocalClients;

/// How long connections may take to close once the application is done.
pub(super) const FINAL_GRACE: Duration = Duration::from_secs(10);
/// Until the application is done, outgoing connections count as idle only after this much silence.
const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Main {
    /// Nothing here listens or has asked to hear of a shutdown.
    #[default]
    Unaware,
    /// It is taken to return, unless a task goes on waiting at a closed listener.
    Expected,
    /// It has itself asked to hear of the shutdown.
    Subscribed,
    /// It is not waited for, but the application's tasks may be at work.
    GivenUp,
    Done,
}

#[derive(Default)]
pub(super) struct Drain {
    main: Main,
    /// `None` where the main future is no task, as under `#[tokio::main]`.
    pub(super) main_task: Option<task::Id>,
    /// The program has dropped the stack, and tasks that outlive that get no new connections.
    pub(super) is_exiting: bool,
    pub(super) local_clients: LocalClients,
    /// The listeners that the shutdown closed, once it has begun.
    closed: Option<Vec<Arc<Backlog>>>,
    /// The stack's workers that serve nobody any more, and whether this is one.
    idle_workers: Arc<AtomicUsize>,
    is_idle: bool,
    /// The worker's count of bytes, and since when it has stood.
    bytes_moved: Option<(u64, Instant)>,
}

impl Drain {
    pub(super) fn new(idle_workers: Arc<AtomicUsize>) -> Self {
        let mut drain = Self::default();
        drain.idle_workers = idle_workers;
        drain
    }

    pub(super) fn expect_main(&mut self) {
        self.main = self.main.max(Main::Expected);
    }

    /// `task` waits to hear of the shutdown.
    pub(super) fn subscribe(&mut self, task: Option<task::Id>) {
        self.expect_main();
        if task == self.main_task {
            self.main = self.main.max(Main::Subscribed);
        }
    }

    pub(super) fn main_is_done(&mut self, datapath: &mut Datapath) {
        self.main = Main::Done;
        self.hold_drain(datapath);
    }

    pub(super) fn give_up_on_main(&mut self, datapath: &mut Datapath) {
        self.main = self.main.max(Main::GivenUp);
        self.hold_drain(datapath);
    }

    pub(super) fn begin(&mut self, datapath: &mut Datapath, closed: Vec<Arc<Backlog>>) {
        self.closed = Some(closed);
        self.hold_drain(datapath);
    }

    pub(super) fn has_begun(&self) -> bool {
        self.closed.is_some()
    }

    fn hold_drain(&self, datapath: &mut Datapath) {
        datapath.holds_drain = matches!(self.main, Main::Expected | Main::Subscribed)
            || self.local_clients.any_is_open();
    }

    /// Says whether the connections that the application opened are now to be closed.
    pub(super) fn check(&mut self, datapath: &mut Datapath) -> bool {
        let Some(closed) = &self.closed else {
            return false;
        };
        let blocked = closed.iter().filter(|port| port.has_blocked_acceptor());
        if blocked.count() > 0 && self.main == Main::Expected {
            self.main = Main::GivenUp;
        }
        self.hold_drain(datapath);
        let is_done = self.main >= Main::GivenUp && !datapath.holds_drain;
        if !self.is_idle && is_done && !serves_anyone(datapath) {
            self.is_idle = true;
            self.idle_workers.fetch_add(1, Ordering::AcqRel);
        }
        // A request that any worker still serves may need one of them.
        let unneeded = self.idle_workers.load(Ordering::Acquire) == datapath.shared.worker_count();
        self.is_silent(datapath) && unneeded && datapath.find_connection(0, is_sending).is_none()
    }

    fn is_silent(&mut self, datapath: &Datapath) -> bool {
        let (counters, now) = (datapath.engine.counters(), datapath.clock.now);
        let moved = counters.get(Counter::BytesIn) + counters.get(Counter::BytesOut);
        match self.bytes_moved {
            Some((before, since)) if before == moved => {
                self.main == Main::Done || now - since >= IDLE_AFTER
            }
            _ => {
                self.bytes_moved = Some((moved, now));
                false
            }
        }
    }
}

impl Drop for Drain {
    fn drop(&mut self) {
        self.closed
            .iter()
            .flatten()
            .for_each(|backlog| backlog.end());
    }
}

/// An outgoing connection that loss or a closed window holds up is silent, but not idle.
fn is_sending(conn: &Conn<'_>) -> bool {
    let is_in_use = conn.listener().is_none() && !conn.is_released();
    is_in_use
        && conn.close_reason().is_none()
        && (conn.send_queue() > 0 || conn.state().is_opening())
}

fn serves_anyone(datapath: &mut Datapath) -> bool {
    let is_served = |conn: &Conn<'_>| conn.listener().is_some() && !conn.is_released();
    datapath.find_connection(0, is_served).is_some()
}
