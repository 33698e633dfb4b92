//! The handle to a running stack.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

use crate::{AttachMode, CopyMode, Direction, Statistics, Tap};

/// A running stack, which any thread can watch and stop.
///
/// Dropping it resets the open connections, and returns once the interface is as it was.
///
/// Workers answer [`statistics`](Self::statistics) and [`call`](Self::call) between two batches of
/// packets, so these, like [`wait`](Self::wait) and dropping, are for threads other than a worker.
#[must_use = "dropping the stack stops it"]
pub struct Stack(pub(crate) shunt_runtime::Stack);

impl Stack {
    /// The interface, by its own name even if it was given an alternative one.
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

    /// How frames reach the workers now. Zero-copy can fall back to copy mode, unless it was demanded.
    pub fn copy_mode(&self) -> CopyMode {
        self.0.copy_mode()
    }

    /// The addresses that clients can connect to now, with wildcards spelled out.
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

    /// Shows `observer` each Ethernet frame that a worker receives or sends, until the result is
    /// dropped. Frames that the XDP program drops or answers itself never reach a worker.
    ///
    /// The observer runs on the workers, so it must neither block nor panic. Every worker has it
    /// by the time that a later [`statistics`](Self::statistics) returns.
    pub fn tap(&self, observer: impl Fn(Direction, &[u8]) + Send + Sync + 'static) -> Tap {
        self.0.tap(observer)
    }

    /// Stops accepting, and ends the stack when its connections have closed or `grace` has passed.
    /// Those that are still open then are reset. Once our close is acknowledged, the peer's own is
    /// not waited for.
    ///
    /// This returns at once; [`wait`](Self::wait) waits. A second call can shorten the grace.
    pub fn shutdown(&self, grace: Duration) {
        self.0.shutdown(grace);
    }

    /// Blocks until the stack has ended and the interface is as it was.
    ///
    /// # Errors
    /// The stack ended by itself, as when a worker died or the interface was deleted.
    pub fn wait(&self) -> io::Result<()> {
        self.0.wait()
    }

    /// Blocks until the link can carry frames, since attaching takes many links down for some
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
