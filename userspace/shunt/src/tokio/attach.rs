//! `attach`: the application's sockets on the stack of a `shunt daemon`.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use shunt_ipc::client::Client;
use shunt_runtime::{StopSignals, find_interface};

use super::attachment::Attachment;
use super::dispatcher::THREAD_NAME;
use super::provider::Provider;
use crate::Builder;

/// This process's use of a daemon. Keep it until the program ends.
///
/// Dropping it closes every connection, as the end of the process does. The daemon still delivers
/// the data that was written.
#[must_use = "dropping this detaches the process: keep it, as in `let _attached = ...`"]
pub struct Attached {
    attachment: Arc<Attachment>,
    signals: Option<Arc<StopSignals>>,
    threads: Vec<JoinHandle<()>>,
}

impl Builder {
    /// Attaches to the `shunt daemon` that runs on the interface, which needs no privileges. From
    /// then on, the [`shunt::tokio`](super) sockets that any thread creates use the daemon's stack.
    ///
    /// The daemon's own settings govern the stack. Of this builder's, only these apply:
    /// [`backlog`](Self::backlog), [`stop_on_signals`](Self::stop_on_signals),
    /// [`notify_systemd`](Self::notify_systemd), and [`replace`](Self::replace), with which a
    /// listener takes its port from another process of the same user.
    ///
    /// If the daemon ends, open connections fail with `ConnectionAborted`, and `connect` with
    /// `NotConnected`. Listeners use the kernel's TCP until a daemon runs again.
    ///
    /// # Errors
    /// - `NotFound`: there is no such interface, or no daemon runs on it.
    /// - `PermissionDenied`: this user may not attach, or the daemon is not to be trusted.
    /// - `AlreadyExists`: the process already has a stack.
    /// - `InvalidInput`: a [`user`](Self::user) is set.
    pub fn attach(self) -> io::Result<Attached> {
        Provider::require_none()?;
        if self.settings.defences.user.is_some() {
            let message = "`user` does not apply to an attached process: start it as that user";
            return Err(io::Error::new(ErrorKind::InvalidInput, message));
        }
        let name = &self.settings.interface;
        let interface = find_interface(name).ok_or_else(|| {
            let message = format!("there is no interface {name:?}: choose one from `ip link`");
            io::Error::new(ErrorKind::NotFound, message)
        })?;
        let client = Client::attach(interface)?;
        let signals = self
            .tools
            .signal_grace
            .map(StopSignals::catch)
            .transpose()?;
        let (attachment, stopping) = Attachment::register(client, &self)?;
        let mut attached = Attached {
            attachment,
            signals: signals.map(Arc::new),
            threads: Vec::new(),
        };
        attached.spawn(THREAD_NAME, move |attachment| attachment.run(&stopping))?;
        if let Some(signals) = attached.signals.clone() {
            attached.spawn("shunt-signals", move |attachment| {
                signals.obey(|grace| attachment.shutdown(grace));
            })?;
        }
        Ok(attached)
    }
}

impl Attached {
    fn spawn(
        &mut self,
        name: &str,
        job: impl FnOnce(&Attachment) + Send + 'static,
    ) -> io::Result<()> {
        let (thread, attachment) = (
            thread::Builder::new().name(name.to_owned()),
            Arc::clone(&self.attachment),
        );
        self.threads.push(thread.spawn(move || job(&attachment))?);
        Ok(())
    }

    /// Stops accepting, and completes [`stopping`](super::stopping). Once every accepted connection
    /// has been dropped, `accept` fails with `NotConnected`. After `grace`, the connections that
    /// are left are closed. The daemon and its other processes are not affected.
    pub fn shutdown(&self, grace: Duration) {
        self.attachment.shutdown(grace);
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        self.shutdown(Duration::ZERO);
        self.signals.iter().for_each(|signals| signals.close());
        // A panic has been printed, and nobody has a use for it.
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
    }
}

impl fmt::Debug for Attached {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Attached").finish_non_exhaustive()
    }
}
