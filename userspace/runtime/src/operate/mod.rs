//! The operator's tools: the inspection socket, metrics and health, signals and the service
//! manager. None of this runs on the packet path.

mod clients;
mod inspect;
mod metrics;
mod processes;
mod readiness;
mod running;
mod signals;
mod systemd;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::Socket;

pub(crate) use self::inspect::listing::describe_connection;
use self::inspect::server::Inspection;
use self::running::Running;
pub use self::signals::StopSignals;
use crate::Stack;
use crate::hot_restart::ToolSockets;

/// The tools that a stack is to have.
#[derive(Clone, Debug)]
pub struct Tools {
    pub inspection: bool,
    pub metrics: Option<SocketAddr>,
    /// The grace of a stop on SIGTERM or SIGINT, if those are to stop the stack.
    pub signal_grace: Option<Duration>,
    pub notify_systemd: bool,
    /// The application opens its listeners after the start, and is not ready until then.
    pub listens_late: bool,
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
        inherited: ToolSockets,
        start: impl FnOnce(ToolSockets) -> io::Result<Stack>,
    ) -> io::Result<Stack> {
        // Without an interface the start fails, and says why.
        let found = crate::find_interface(interface);
        let interface = found.as_ref().map_or(interface, |it| &it.name).to_owned();
        let signals = self.signal_grace.map(StopSignals::catch).transpose()?;
        let bind = |address| metrics::bind(address, inherited.metrics);
        let metrics = self.metrics.map(bind).transpose()?;
        let inspection = found
            .filter(|_| self.inspection)
            .map(|it| Inspection::open(&it, inherited.inspection));
        let watchdog = systemd::watchdog_limit().or(inherited.watchdog);

        let inspected = inspection.as_ref().and_then(Inspection::listener);
        let mut stack = start(ToolSockets {
            inspection: inspected.map(Socket::try_clone).transpose()?,
            metrics: metrics.as_ref().map(Socket::try_clone).transpose()?,
            watchdog,
        })?;
        stack.listens_late = self.listens_late;
        let mut threads = Threads {
            running: Arc::new(Running::new(stack.watcher(), interface)?),
            signals: None,
            handles: Vec::new(),
        };
        if let Some(inspection) = inspection {
            threads.spawn("shunt-inspect", |running| inspection.serve(running))?;
        }
        if let Some(listener) = metrics {
            threads.spawn("shunt-metrics", |running| metrics::serve(listener, running))?;
        }
        if let Some(signals) = signals.map(Arc::new) {
            let (obeyed, stack) = (Arc::clone(&signals), stack.watcher());
            let thread = thread::Builder::new().name("shunt-signals".to_owned());
            threads.signals = Some((
                signals,
                thread.spawn(move || obeyed.obey(|grace| stack.shutdown(grace)))?,
            ));
        }
        if self.notify_systemd && systemd::is_listening() {
            threads.spawn("shunt-systemd", move |running| {
                systemd::report(running, watchdog)
            })?;
        }
        if !threads.handles.is_empty() || threads.signals.is_some() {
            let thread = thread::Builder::new().name("shunt-operate".to_owned());
            stack.wait_also_for(thread.spawn(move || threads.end_with_the_stack())?);
        }
        Ok(stack)
    }
}

/// The tools' threads, which end when this is dropped.
struct Threads {
    running: Arc<Running>,
    signals: Option<(Arc<StopSignals>, JoinHandle<()>)>,
    /// Those that speak for the service, as only the newest process does.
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
        self.handles.push(thread.spawn(move || {
            while running.stack.is_replacing() {
                if !running.pause(readiness::CHECK_INTERVAL) {
                    return;
                }
            }
            tool(&running);
        })?);
        Ok(())
    }

    fn end_with_the_stack(self) {
        self.running
            .stack
            .lifecycle()
            .wait_until_replaced_or_ended();
        self.running.end();
        // The outcome is for the stack's owner.
        let _ = self.running.stack.wait();
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.running.end();
        if let Some((signals, thread)) = self.signals.take() {
            signals.close();
            self.handles.push(thread);
        }
        for handle in self.handles.drain(..) {
            // A panic has been printed, and the stack has no use for it.
            let _ = handle.join();
        }
    }
}
