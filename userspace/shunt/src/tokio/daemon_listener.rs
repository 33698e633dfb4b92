//! A listener of an attached process: a kernel socket, and the connections that the daemon offers
//! for its port.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use sd_notify::NotifyState;
use shunt_ipc::channel::{Interest, StreamOptions};
use shunt_ipc::client::Listener;
use shunt_runtime::shared::lock;
use tokio::net::{self, TcpSocket};

use super::attachment::Attachment;
use super::backlog::stack_ended;
use super::channel_stream::{ChannelStream, READER, Waiters};
use super::local_client::LocalClient;
use super::stack_stream::StackStream;
use super::stream::{TcpStream, budgeted};

/// The kernel's clients go first once in this many, so that the daemon's cannot shut them out.
const KERNEL_TURN: u8 = 16;

type Accepted = io::Result<(TcpStream, SocketAddr)>;
type KernelAccepted = io::Result<(net::TcpStream, SocketAddr)>;

pub(super) struct DaemonListener {
    pub(super) kernel: net::TcpListener,
    offers: Arc<Listener<Waiters>>,
    attachment: Arc<Attachment>,
    options: Mutex<StreamOptions>,
    zero_linger: bool,
    turn: AtomicU8,
}

impl DaemonListener {
    pub(super) fn bind(attachment: Arc<Attachment>, address: SocketAddr) -> io::Result<Self> {
        let backlog = attachment.backlog;
        Self::open(attachment, address, backlog, || {
            let socket = match address {
                SocketAddr::V4(_) => TcpSocket::new_v4(),
                SocketAddr::V6(_) => TcpSocket::new_v6(),
            }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(backlog)
        })
    }

    /// `listen` makes the kernel socket, unless the port is taken over from another process.
    pub(super) fn open(
        attachment: Arc<Attachment>,
        address: SocketAddr,
        backlog: u32,
        listen: impl FnOnce() -> io::Result<net::TcpListener>,
    ) -> io::Result<Self> {
        let client = &attachment.client;
        let (offers, kernel) = match attachment
            .replaces
            .then(|| client.take_listener(address, backlog))
        {
            Some(Ok(offers)) => {
                let kernel = offers.as_fd().try_clone_to_owned().and_then(|socket| {
                    let socket = std::net::TcpListener::from(socket);
                    socket.set_nonblocking(true)?;
                    net::TcpListener::from_std(socket)
                });
                let kernel = kernel.inspect_err(|_| client.unlisten(&offers))?;
                (offers, kernel)
            }
            Some(Err(error))
                if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotConnected) =>
            {
                return Err(error);
            }
            _ => {
                let kernel = listen()?;
                (client.listen(kernel.as_fd(), backlog)?, kernel)
            }
        };
        client.want(&offers, Interest::All);
        if attachment.owes_notification.swap(false, Ordering::Relaxed) {
            // Without systemd this does nothing.
            let _ =
                sd_notify::notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]);
        }
        Ok(Self {
            kernel,
            offers,
            attachment,
            options: Mutex::default(),
            zero_linger: false,
            turn: 0.into(),
        })
    }

    /// Sets what accepted streams start with.
    pub(super) fn with(mut self, options: StreamOptions, zero_linger: bool) -> Self {
        self.offers.set_options(options);
        (self.options, self.zero_linger) = (options.into(), zero_linger);
        self
    }

    pub(super) fn set_ttl(&self, ttl: u8) -> io::Result<()> {
        let mut options = lock(&self.options);
        options.hop_limit = ttl;
        self.offers.set_options(*options);
        self.kernel.set_ttl(ttl.into())
    }

    /// Any number of tasks may wait in this.
    pub(super) async fn accept(&self) -> Accepted {
        let mut kernel = pin!(self.kernel.accept());
        poll_fn(|context| self.poll_both(context, |context| kernel.as_mut().poll(context))).await
    }

    pub(super) fn poll_accept(&self, context: &mut Context<'_>) -> Poll<Accepted> {
        self.poll_both(context, |context| self.kernel.poll_accept(context))
    }

    fn poll_both(
        &self,
        context: &mut Context<'_>,
        mut poll_kernel: impl FnMut(&mut Context<'_>) -> Poll<KernelAccepted>,
    ) -> Poll<Accepted> {
        let attachment = &self.attachment;
        if !*attachment.stopping.borrow() {
            let is_kernels_turn = self
                .turn
                .fetch_add(1, Ordering::Relaxed)
                .is_multiple_of(KERNEL_TURN);
            if is_kernels_turn && let Poll::Ready(accepted) = poll_kernel(context) {
                return Poll::Ready(self.kernel_client(accepted));
            }
            if let Poll::Ready(accepted) = budgeted(context, |waker| self.poll_offers(waker)) {
                return Poll::Ready(Ok(accepted));
            }
            if let Poll::Ready(accepted) = poll_kernel(context) {
                return Poll::Ready(self.kernel_client(accepted));
            }
        }
        attachment.acceptors.poll(context.waker(), READER, || {
            match attachment.is_drained.load(Ordering::Acquire) {
                true => Poll::Ready(Err(stack_ended())),
                false => Poll::Pending,
            }
        })
    }

    fn poll_offers(&self, waker: &Waker) -> Poll<(TcpStream, SocketAddr)> {
        let accept = || self.offers.accept().map_or(Poll::Pending, Poll::Ready);
        let stream = ready!(self.offers.observer().poll(waker, READER, accept));
        let (peer, attachment) = (stream.peer_addr(), Arc::clone(&self.attachment));
        let (options, token) = (*lock(&self.options), attachment.accepted.clone());
        let stream =
            StackStream::on_daemon(attachment, ChannelStream(stream), options, Some(token));
        stream.set_zero_linger(self.zero_linger);
        Poll::Ready((TcpStream::on_stack(stream), peer))
    }

    fn kernel_client(&self, accepted: KernelAccepted) -> Accepted {
        let (stream, peer) = accepted?;
        let stream = stream.into_std()?;
        let client = LocalClient::new(&stream, self.attachment.accepted.clone())?;
        let peer = shunt_host::zone::canonical(peer);
        Ok((TcpStream::from_local_client(stream, client)?, peer))
    }
}

impl Drop for DaemonListener {
    fn drop(&mut self) {
        self.attachment.client.unlisten(&self.offers);
    }
}
