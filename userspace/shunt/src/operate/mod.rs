//! The operator's tools: the inspection socket, metrics and health, signals, the service manager,
//! and settings from outside the program. None of this runs on the packet path.

mod clients;
pub(crate) mod config;
pub(crate) mod inspect;
mod metrics;
mod readiness;
mod running;
mod signals;
mod systemd;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use self::inspect::server::Inspection;
use self::running::Running;
use self::signals::StopSignals;
use crate::Stack;

/// The tools that a stack is to have.
#[derive(Clone, Debug)]
pub(crate) struct Tools {
    pub(crate) inspection: bool,
    pub(crate) metrics: Option<SocketAddr>,
    /// The grace of a stop on SIGTERM or SIGINT, if those are to stop the stack.
    pub(crate) signal_grace: Option<Duration>,
    pub(crate) notify_systemd: bool,
    /// The application opens its listeners after the start, and is not ready until then.
    pub(crate) listens_late: bool,
}

impl Default for Tools {
    fn default() -> Self {
        Self {
            inspection: true,
            metrics: None,
            signal_grace: None,
            notify_systemd: false,
            listens_late: false,
        }
    }
}

impl Tools {
    /// Calls `start`, and gives the stack these tools until it ends.
    ///
    /// Sockets are opened before the start, which may give up privileges. Threads are made after
    /// it, by the same thread, so that they have its namespace and CPUs and no more than its rights.
    pub(crate) fn around(
        &self,
        interface: &str,
        start: impl FnOnce() -> io::Result<Stack>,
    ) -> io::Result<Stack> {
        let interface = inspect::socket::primary_name(interface).unwrap_or(interface.to_owned());
        let signals = self.signal_grace.map(StopSignals::catch).transpose()?;
        let metrics = self.metrics.map(metrics::bind).transpose()?;
        let inspection = self.inspection.then(|| Inspection::open(&interface));

        let mut stack = start()?;
        stack.listens_late = self.listens_late;
        let mut threads = Threads {
            running: Arc::new(Running::new(stack.watcher(), interface)?),
            signals: signals.map(Arc::new),
            handles: Vec::new(),
        };
        if let Some(inspection) = inspection {
            threads.spawn("shunt-inspect", |running| inspection.serve(running))?;
        }
        if let Some(listener) = metrics {
            threads.spawn("shunt-metrics", |running| metrics::serve(listener, running))?;
        }
        if let Some(signals) = threads.signals.clone() {
            threads.spawn("shunt-signals", move |running| signals.obey(&running.stack))?;
        }
        if self.notify_systemd && systemd::is_listening() {
            threads.spawn("shunt-systemd", systemd::report)?;
        }
        if !threads.handles.is_empty() {
            let steward = thread::Builder::new().name("shunt-operate".to_owned());
            stack.wait_also_for(steward.spawn(move || threads.end_with_the_stack())?);
        }
        Ok(stack)
    }
}

/// The tools' threads, which end when this is dropped.
struct Threads {
    running: Arc<Running>,
    signals: Option<Arc<StopSignals>>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    fn spawn(
        &mut self,
        name: &str,
        tool: impl FnOnce(&Running) + Send + 'static,
    ) -> io::Result<()> {
        let running = Arc::clone(&self.running);
        let thread = thread::Builder::new().name(name.to_owned());
        self.handles.push(thread.spawn(move || tool(&running))?);
        Ok(())
    }

    fn end_with_the_stack(self) {
        // The outcome is for the stack's owner.
        let _ = self.running.stack.wait();
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.running.end();
        if let Some(signals) = &self.signals {
            signals.close();
        }
        for handle in self.handles.drain(..) {
            // A panic has been printed, and the stack has no use for it.
            let _ = handle.join();
        }
    }
}
