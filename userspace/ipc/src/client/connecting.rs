//! An outgoing connection, until the worker has chosen its route and port.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use super::endpoint::Endpoint;
use super::observer::{Change, Observer, lock};
use super::stream::Stream;

pub struct Connecting<O: Observer> {
    pub(super) endpoint: Arc<Endpoint<O>>,
    pub(super) peer: SocketAddr,
    outcome: Mutex<Option<io::Result<Stream<O>>>>,
    observer: O,
}

impl<O: Observer> Connecting<O> {
    pub(super) fn new(endpoint: Arc<Endpoint<O>>, peer: SocketAddr) -> Self {
        Self {
            endpoint,
            peer,
            outcome: Mutex::new(None),
            observer: O::default(),
        }
    }

    pub fn observer(&self) -> &O {
        &self.observer
    }

    /// `None` until the worker has answered. The stream becomes writable when its handshake ends.
    /// `ENETUNREACH` means that the peer is not reached through the stack's interface.
    pub fn take(&self) -> Option<io::Result<Stream<O>>> {
        lock(&self.outcome).take()
    }

    pub(super) fn finish(&self, outcome: io::Result<Stream<O>>) {
        *lock(&self.outcome) = Some(outcome);
        self.observer.notify(Change::BOTH);
    }
}
