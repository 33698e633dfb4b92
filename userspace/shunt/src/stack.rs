//! The handle to a running stack.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

use shunt_runtime::ListName;

use crate::{AttachMode, CopyMode, Direction, SourceList, Statistics, Tap};

/// A running stack. Any thread can read its statistics or stop it.
///
/// Dropping the stack resets its open connections, and blocks until the interface has been
/// restored.
///
/// Do not call [`statistics`](Self::statistics), [`call`](Self::call) or [`wait`](Self::wait) on a
/// worker, and do not drop the stack there. These operations wait for the workers.
#[must_use = "dropping the stack stops it"]
pub struct Stack(pub(crate) shunt_runtime::Stack);

impl Stack {
    /// The interface's primary name, even if the builder was given an alternative name.
    pub fn interface(&self) -> &str {
        self.0.interface()
    }

    /// The CPU of each worker, in the order of their indices.
    pub fn cpus(&self) -> &[usize] {
        self.0.cpus()
    }

    /// How the XDP program is attached.
    pub fn attach_mode(&self) -> AttachMode {
        self.0.attach_mode()
    }

    /// The current copy mode. Zero-copy can fall back to copy mode, unless the builder required it.
    pub fn copy_mode(&self) -> CopyMode {
        self.0.copy_mode()
    }

    /// The addresses that clients can connect to now. A wildcard is expanded to the host's
    /// addresses.
    pub fn local_addrs(&self) -> Vec<SocketAddr> {
        self.0.local_addrs()
    }

    /// Reads every counter and gauge. Once the stack has ended, these are its last values.
    ///
    /// # Errors
    /// A worker has died, or has not answered for five seconds.
    pub fn statistics(&self) -> io::Result<Statistics> {
        self.0.statistics()
    }

    /// The sources that may reach the listeners. While it is empty, all may that are not denied.
    pub fn allow_list(&self) -> SourceList<'_> {
        SourceList::new(&self.0, ListName::Allow)
    }

    /// The sources whose packets to the listeners are dropped.
    pub fn deny_list(&self) -> SourceList<'_> {
        SourceList::new(&self.0, ListName::Deny)
    }

    /// Calls `observer` with each Ethernet frame that a worker receives or sends, until the
    /// returned [`Tap`] is dropped. Frames that the XDP program drops or answers itself never reach
    /// a worker.
    ///
    /// The observer runs on the workers, so it must not block or panic. It is installed on every
    /// worker by the time that a later call to [`statistics`](Self::statistics) returns.
    pub fn tap(&self, observer: impl Fn(Direction, &[u8]) + Send + Sync + 'static) -> Tap {
        self.0.tap(observer)
    }

    /// Stops accepting connections, and ends the stack when all connections have closed or `grace`
    /// has passed. Connections that are still open after `grace` are reset. A connection counts as
    /// closed once the peer has acknowledged our FIN.
    ///
    /// This method returns at once. Use [`wait`](Self::wait) to wait for the end. A second call can
    /// shorten the grace period.
    pub fn shutdown(&self, grace: Duration) {
        self.0.shutdown(grace);
    }

    /// Blocks until the stack has ended and the interface has been restored.
    ///
    /// # Errors
    /// The stack ended by itself, as when a worker died or the interface was deleted.
    pub fn wait(&self) -> io::Result<()> {
        self.0.wait()
    }

    /// Blocks until clients can connect. Attaching the XDP program takes many links down for a few
    /// seconds. Returns `false` if the stack began to stop first.
    pub fn wait_until_ready(&self) -> bool {
        self.0.wait_until_ready()
    }
}

impl fmt::Debug for Stack {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
