//! The handle to a running stack.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use std::{fmt, io};

use shunt_host::zone;
use shunt_ipc::inspect::{ListAction, ListChange, ListName};
use shunt_xdp::Prefix;

use crate::shared::lifecycle::{Lifecycle, Phase};
use crate::shared::source_lists::ListedSource;
use crate::shared::{Shared, lock};
use crate::worker::{Api, Datapath, WorkerHandle};
use crate::{AttachMode, CopyMode, Direction, Metrics, Statistics, Tap};

/// A worker that takes longer to answer is stuck in the application's code.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const EXIT_CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// What `shunt::Stack` wraps, and documents. Dropping it stops the stack.
pub struct Stack {
    shared: Arc<Shared>,
    workers: Arc<[WorkerHandle]>,
    /// The application opens its listeners after the start.
    pub(crate) listens_late: bool,
    /// Only the owner's handle stops the stack when it is dropped.
    is_owner: bool,
    /// Threads that end soon after the stack, once they have freed their sockets.
    tools: Mutex<Vec<JoinHandle<()>>>,
}

impl Stack {
    pub(crate) fn new(shared: Arc<Shared>, workers: Arc<[WorkerHandle]>) -> Self {
        Self {
            shared,
            workers,
            listens_late: false,
            is_owner: true,
            tools: Mutex::default(),
        }
    }

    /// Another handle, for the tools' threads.
    pub(crate) fn watcher(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            workers: Arc::clone(&self.workers),
            is_owner: false,
            tools: Mutex::default(),
            ..*self
        }
    }

    /// Has [`wait`](Self::wait) and dropping wait for `tools` too.
    pub(crate) fn wait_also_for(&mut self, tools: JoinHandle<()>) {
        lock(&self.tools).push(tools);
    }

    pub(crate) fn phase(&self) -> Phase {
        self.shared.lifecycle.phase()
    }

    /// It is neither stopping nor replaced.
    pub fn is_current(&self) -> bool {
        self.phase() == Phase::Running && self.lifecycle().new_process().is_none()
    }

    pub(crate) fn is_daemon(&self) -> bool {
        self.shared.settings.is_daemon
    }

    pub(crate) fn is_replacing(&self) -> bool {
        self.shared.is_replacing.load(Ordering::Acquire)
    }

    pub(crate) fn lifecycle(&self) -> &Lifecycle {
        &self.shared.lifecycle
    }

    pub(crate) fn draining_processes(&self) -> Vec<u32> {
        lock(&self.shared.draining_processes).clone()
    }

    pub(crate) fn syn_loss(&self) -> Option<String> {
        lock(&self.shared.syn_loss).clone()
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.shared.has_carrier.load(Ordering::Relaxed)
    }

    /// Whether the application listens, or has opened an outgoing connection.
    pub(crate) fn has_opened_a_port(&self) -> bool {
        !self.shared.listeners.snapshot().is_empty()
            || lock(&self.shared.source_ports).all().next().is_some()
    }

    pub fn interface(&self) -> &str {
        &self.shared.settings.interface
    }

    /// The interface's present name, if that has changed since the start.
    pub fn renamed_interface(&self) -> Option<String> {
        let name = &self.shared.network.snapshot().link.name;
        (name != self.interface()).then(|| name.clone())
    }

    pub fn cpus(&self) -> &[usize] {
        &self.shared.plan.cpus
    }

    pub fn attach_mode(&self) -> AttachMode {
        match lock(&self.shared.modes).is_native {
            true => AttachMode::Native,
            false => AttachMode::Generic,
        }
    }

    pub fn copy_mode(&self) -> CopyMode {
        match lock(&self.shared.modes).is_zero_copy {
            true => CopyMode::ZeroCopy,
            false => CopyMode::Copy,
        }
    }

    pub fn local_addrs(&self) -> Vec<SocketAddr> {
        let network = self.shared.network.snapshot();
        let mut addresses = Vec::new();
        for (listener, _) in self.shared.listeners.snapshot().iter() {
            let own = Some(listener.ip()).filter(|ip| network.is_local(*ip));
            let covered = (network.service_addresses.iter().chain(&own))
                .filter(|ip| listener.covers(**ip, listener.port()));
            let covered = covered.map(|ip| SocketAddr::new(*ip, listener.port()));
            addresses.extend(covered.map(|address| zone::on_link(address, self.shared.zone)));
        }
        addresses.sort_unstable();
        addresses.dedup();
        addresses
    }

    pub fn statistics(&self) -> io::Result<Statistics> {
        let answers: Vec<_> = (0..self.workers.len())
            .map(|worker| {
                self.ask(worker, |datapath, application| {
                    datapath.metrics(application)
                })
            })
            .collect();
        let workers = answers.iter().enumerate().map(|(worker, answer)| {
            let last = &self.shared.mailboxes[worker].last_metrics;
            self.answer(worker, answer)
                .or_else(|error| last.get().cloned().ok_or(error))
        });
        let workers = workers.collect::<io::Result<_>>()?;

        let mut shared = Metrics::default();
        for (name, value) in self.shared.steering.counters()?.iter() {
            shared.counter("xdp", name, value);
        }
        let cookies_on = self.shared.xdp_cookies_on.load(Ordering::Relaxed);
        shared.gauge("xdp", "cookies_on", cookies_on.into());
        let source_ports = lock(&self.shared.source_ports).all().len();
        shared.gauge("kernel", "source_ports", source_ports as u64);
        let neighbours = self.shared.network.snapshot().neighbours.len();
        shared.gauge("kernel", "neighbours", neighbours as u64);
        let refused = self.shared.neighbours_refused.load(Ordering::Relaxed);
        shared.counter("kernel", "neighbours_refused", refused);
        let asked = self.shared.routes_asked.load(Ordering::Relaxed);
        shared.counter("kernel", "routes_asked", asked);
        let draining = self.draining_processes().len();
        shared.gauge("kernel", "draining_processes", draining as u64);
        let stalled = self.shared.stalled_processes.load(Ordering::Relaxed);
        shared.gauge("kernel", "stalled_processes", stalled);
        let fallbacks = self.shared.zero_copy_fallbacks.load(Ordering::Relaxed);
        shared.counter("ring", "zero_copy_fallbacks", fallbacks);
        let recoveries = self.shared.zero_copy_recoveries.load(Ordering::Relaxed);
        shared.counter("ring", "zero_copy_recoveries", recoveries);
        let busy_polled = self.shared.busy_polled_queues.load(Ordering::Relaxed);
        shared.gauge("ring", "busy_polled_queues", busy_polled);
        shared.gauge("xdp", "all_syns_lost", self.syn_loss().is_some().into());
        Ok(Statistics { shared, workers })
    }

    /// Waits until the workers and the XDP program have applied every change that the kernel has
    /// announced, and the workers' lookups so far are answered. Tests use it in place of a pause.
    pub fn sync(&self, timeout: Duration) -> io::Result<()> {
        let deadline = Instant::now() + timeout;
        // A worker takes one request in a turn, so a whole turn lies between two.
        let whole_turn = || {
            let mut twice = (0..self.workers.len()).flat_map(|worker| [worker; 2]);
            twice.try_for_each(|worker| self.run_on(worker, |_, _| ()))
        };
        whole_turn()?;
        let ticket = self.shared.syncs_requested.fetch_add(1, Ordering::SeqCst);
        self.shared.supervisor.ring();
        while self.shared.syncs_done.load(Ordering::SeqCst) <= ticket {
            if Instant::now() > deadline || self.phase() == Phase::Ended {
                return Err(io::Error::other("the control thread does not answer"));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        whole_turn()
    }

    /// Runs `request` on a worker, between two of its turns, and waits for the result.
    pub fn run_on<R: Send + 'static>(
        &self,
        worker: usize,
        request: impl FnOnce(&mut Datapath, &mut dyn Api) -> R + Send + 'static,
    ) -> io::Result<R> {
        if worker >= self.workers.len() {
            let message = format!("there is no worker {worker}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        self.answer(worker, &self.ask(worker, request))
    }

    /// As [`run_on`](Self::run_on), without waiting.
    pub(crate) fn submit(
        &self,
        worker: usize,
        request: impl FnOnce(&mut Datapath, &mut dyn Api) + Send + 'static,
    ) {
        if let Some(worker) = self.workers.get(worker) {
            worker.submit(request);
        }
    }

    pub(crate) fn zone(&self) -> u32 {
        self.shared.zone
    }

    pub(crate) fn fail(&self, error: &io::Error) {
        self.shared.fail(error);
    }

    /// Returns how many entries were added or removed.
    pub fn change_list(&self, change: ListChange, prefixes: &[Prefix]) -> io::Result<usize> {
        if self.phase() == Phase::Ended {
            return Err(io::Error::new(
                io::ErrorKind::NotConnected,
                "the server has stopped",
            ));
        }
        let steering = &self.shared.steering;
        let count =
            lock(&self.shared.source_lists).change(steering, change, prefixes, Instant::now())?;
        // The supervisor ends the entries that expire.
        self.shared.supervisor.ring();
        let action = match change.action {
            ListAction::Add { .. } => "add",
            ListAction::Remove { .. } => "remove",
        };
        tracing::info!(list = %change.list, action, count, "a list was changed");
        Ok(count)
    }

    /// At most `most` entries, from the one that follows `after`.
    pub fn list_entries(
        &self,
        list: ListName,
        after: Option<Prefix>,
        most: usize,
    ) -> Vec<ListedSource> {
        let lists = lock(&self.shared.source_lists);
        lists
            .entries(list, after, Instant::now())
            .take(most)
            .collect()
    }

    pub fn tap(&self, observer: impl Fn(Direction, &[u8]) + Send + Sync + 'static) -> Tap {
        Tap::new(Arc::clone(&self.workers), Arc::new(observer))
    }

    pub fn shutdown(&self, grace: Duration) {
        self.shared.drain(grace);
    }

    pub fn wait(&self) -> io::Result<()> {
        let outcome = self.shared.lifecycle.wait();
        // The lock keeps a second caller waiting too.
        let mut tools = lock(&self.tools);
        tools.drain(..).for_each(|thread| drop(thread.join()));
        outcome
    }

    fn ask<R: Send + 'static>(
        &self,
        worker: usize,
        request: impl FnOnce(&mut Datapath, &mut dyn Api) -> R + Send + 'static,
    ) -> Receiver<R> {
        match self.shared.lifecycle.phase() {
            Phase::Ended => mpsc::channel().1,
            _ => self.workers[worker].ask(request),
        }
    }

    fn answer<R>(&self, worker: usize, answer: &Receiver<R>) -> io::Result<R> {
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        loop {
            let ended = self.shared.lifecycle.phase() == Phase::Ended;
            let (kind, problem) = match answer.recv_timeout(EXIT_CHECK_INTERVAL) {
                Ok(result) => return Ok(result),
                Err(RecvTimeoutError::Timeout) if !ended && Instant::now() < deadline => continue,
                Err(RecvTimeoutError::Timeout) if !ended => {
                    (io::ErrorKind::TimedOut, "does not answer")
                }
                Err(_) => (io::ErrorKind::NotConnected, "has stopped"),
            };
            return Err(io::Error::new(kind, format!("worker {worker} {problem}")));
        }
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if self.is_owner {
            self.shutdown(Duration::ZERO);
            // Whoever wants the outcome calls `wait`.
            let _ = self.wait();
        }
    }
}

impl fmt::Debug for Stack {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Stack")
            .field("interface", &self.shared.settings.interface)
            .field("cpus", &self.shared.plan.cpus)
            .finish_non_exhaustive()
    }
}
