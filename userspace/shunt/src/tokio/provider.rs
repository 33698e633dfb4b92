//! Which stack a thread's new sockets use: one in this process, or a daemon's.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use shunt_host::zone;
use shunt_ipc::channel::StreamOptions;
use tokio::sync::watch;

use super::attachment::Attachment;
use super::stack_stream::StackStream;
use super::worker_set::SocketWorkers;

pub(super) enum Provider {
    Workers(SocketWorkers),
    Daemon(Arc<Attachment>),
}

impl Provider {
    /// `None` if the process has never had one. One that runs goes before one that has ended.
    pub(super) fn find() -> io::Result<Option<Self>> {
        let workers = match SocketWorkers::find() {
            Ok(Some(workers)) => return Ok(Some(Self::Workers(workers))),
            other => other,
        };
        match Attachment::find()? {
            Some(attachment) => Ok(Some(Self::Daemon(attachment))),
            None => workers.map(|_| None),
        }
    }

    pub(super) fn require_none() -> io::Result<()> {
        if let Ok(Some(_)) = Self::find() {
            let message = "a stack already serves this process's sockets: start only one";
            return Err(io::Error::new(ErrorKind::AlreadyExists, message));
        }
        Ok(())
    }

    /// `None` if `address` is left to the kernel: on loopback, or in the zone of another interface.
    pub(super) fn for_address(address: SocketAddr) -> io::Result<Option<Self>> {
        if address.ip().to_canonical().is_loopback() {
            return Ok(None);
        }
        Ok(Self::find()?.filter(|found| !zone::is_foreign(address, found.zone())))
    }

    fn zone(&self) -> u32 {
        match self {
            Self::Workers(workers) => workers.all()[0].zone(),
            Self::Daemon(attachment) => attachment.client.zone(),
        }
    }

    /// Turns true when the stack stops, and closes when it has ended.
    pub(super) fn stopping(&self) -> watch::Receiver<bool> {
        match self {
            Self::Workers(workers) => workers.all()[0].stopping(),
            Self::Daemon(attachment) => attachment.stopping.clone(),
        }
    }

    /// `None` if `address` is not reached through the interface.
    pub(super) async fn connect(
        self,
        address: SocketAddr,
        options: StreamOptions,
    ) -> io::Result<Option<StackStream>> {
        let opened = match self {
            Self::Workers(workers) => StackStream::open(workers.into_one(), address, options).await,
            Self::Daemon(attachment) => (attachment.connect(address, options).await)
                .map(|stream| StackStream::on_daemon(attachment, stream, options, None)),
        };
        match opened {
            Err(error) if error.kind() == ErrorKind::NetworkUnreachable => Ok(None),
            Err(error) => Err(error),
            Ok(stream) => stream.connected().await.map(|()| Some(stream)),
        }
    }
}
