//! What the sockets of a process that is attached to a daemon have in common.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use shunt_ipc::channel::StreamOptions;
use shunt_ipc::client::{Change, Client, Observer};
use shunt_runtime::shared::doorbell::Doorbell;
use shunt_runtime::shared::lock;
use tokio::sync::watch;

use super::backlog::stack_ended;
use super::channel_stream::{ChannelStream, Waiters};
use super::dispatcher::{IDLE, dispatch};
use super::local_client::LocalClients;
use super::namespace::namespace;
use crate::Builder;

/// While it is stopping.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
const LONGEST_GRACE: Duration = Duration::from_secs(365 * 24 * 3600);

/// By network namespace. The entry of one that has ended stays, as that of a stack does.
static ATTACHMENTS: Mutex<Vec<(u64, Weak<Attachment>)>> = Mutex::new(Vec::new());

/// Each accepted stream has one, so that they can be counted.
pub(super) type AcceptedToken = LocalClients;

pub(super) struct Attachment {
    pub(super) client: Client<Waiters>,
    pub(super) stopping: watch::Receiver<bool>,
    pub(super) accepted: AcceptedToken,
    /// It is stopping and serves nobody any more, and the tasks that wait to hear so.
    pub(super) is_drained: AtomicBool,
    pub(super) acceptors: Waiters,
    pub(super) replaces: bool,
    pub(super) backlog: u32,
    /// systemd has yet to be told that the service is ready.
    pub(super) owes_notification: AtomicBool,
    replaced_grace: Duration,
    deadline: Mutex<Option<Instant>>,
    has_ended: AtomicBool,
    doorbell: Doorbell,
}

impl Attachment {
    /// The caller must have a thread [`run`](Self::run) it, with the sender.
    pub(super) fn register(
        client: Client<Waiters>,
        builder: &Builder,
    ) -> io::Result<(Arc<Self>, watch::Sender<bool>)> {
        let ((sender, stopping), namespace) = (watch::channel(false), namespace()?);
        let attachment = Arc::new(Self {
            client,
            stopping,
            accepted: AcceptedToken::default(),
            is_drained: false.into(),
            acceptors: Waiters::default(),
            replaces: builder.settings.replace,
            backlog: builder.settings.backlog,
            owes_notification: builder.tools.notify_systemd.into(),
            replaced_grace: builder.settings.replaced_grace,
            deadline: Mutex::new(None),
            has_ended: false.into(),
            doorbell: Doorbell::new()?,
        });
        let mut all = lock(&ATTACHMENTS);
        all.retain(|(place, _)| *place != namespace);
        all.push((namespace, Arc::downgrade(&attachment)));
        Ok((attachment, sender))
    }

    /// `None` if the calling thread's namespace has never had one.
    pub(super) fn find() -> io::Result<Option<Arc<Self>>> {
        if lock(&ATTACHMENTS).is_empty() {
            return Ok(None);
        }
        let namespace = namespace()?;
        let all = lock(&ATTACHMENTS);
        let entry = all.iter().find(|(place, _)| *place == namespace);
        let running = |(_, entry): &(_, Weak<Self>)| {
            let running = entry
                .upgrade()
                .filter(|it| !it.has_ended.load(Ordering::Acquire));
            running.ok_or_else(stack_ended)
        };
        entry.map(running).transpose()
    }

    /// A later call can shorten the grace but not extend it.
    pub(super) fn shutdown(&self, grace: Duration) {
        let deadline = Instant::now() + grace.min(LONGEST_GRACE);
        let mut earliest = lock(&self.deadline);
        *earliest = Some(earliest.unwrap_or(deadline).min(deadline));
        drop(earliest);
        self.doorbell.ring();
    }

    /// Dispatches events until the grace period of a shutdown has passed.
    pub(super) fn run(&self, stopping: &watch::Sender<bool>) {
        dispatch(&self.client, &self.doorbell, || {
            let is_stopping = *stopping.borrow();
            if self.client.is_replaced() && !is_stopping {
                self.shutdown(self.replaced_grace);
            }
            let Some(deadline) = *lock(&self.deadline) else {
                return Some(IDLE);
            };
            if !is_stopping {
                stopping.send_replace(true);
                self.client.unlisten_all();
            } else if !self.accepted.any_is_open() {
                self.set_drained();
            }
            let left = deadline.checked_duration_since(Instant::now())?;
            Some(left.min(CHECK_INTERVAL))
        });
        self.has_ended.store(true, Ordering::Release);
        self.client.detach();
        self.set_drained();
    }

    fn set_drained(&self) {
        if !self.is_drained.swap(true, Ordering::AcqRel) {
            self.acceptors.notify(Change::BOTH);
        }
    }

    /// Has the daemon send the SYN.
    pub(super) async fn connect(
        &self,
        address: SocketAddr,
        options: StreamOptions,
    ) -> io::Result<ChannelStream> {
        let attempt = async || {
            let connecting = self.client.connect(address, options)?;
            let answer = || connecting.take().map_or(Poll::Pending, Poll::Ready);
            poll_fn(|context| (connecting.observer()).poll(context.waker(), Change::BOTH, answer))
                .await
        };
        let opened = match attempt().await {
            // A daemon that had just been replaced has ended before it read our command.
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => attempt().await,
            opened => opened,
        };
        opened
            .map(ChannelStream)
            .map_err(|error| match error.kind() {
                ErrorKind::QuotaExceeded => io::Error::new(
                    ErrorKind::QuotaExceeded,
                    format!(
                        "cannot connect to {address}: close connections, or raise the daemon's \
                     `max-connections-per-process` and `max-connections`"
                    ),
                ),
                _ => error,
            })
    }
}
