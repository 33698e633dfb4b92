//! A connection of the stack, from a task's side.
//!
//! On its worker's thread it reads and writes the engine's buffers. From its first use on any other
//! thread, and in another process, its bytes go through a channel instead.

use std::future::poll_fn;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use shunt_host::zone;
use shunt_ipc::channel::StreamOptions;
use shunt_runtime::channels::{from_socket_options, to_socket_options};
use shunt_runtime::shared::lock;
use shunt_runtime::worker::Datapath;
use shunt_tcp::{Conn, ConnId, SocketOptions};
use shunt_wire::FlowKey;
use socket2::{Domain, Socket, Type};
use tokio::io::{Interest, ReadBuf, Ready};
use tokio::sync::oneshot;

use super::attachment::{AcceptedToken, Attachment};
use super::backlog::stack_ended;
use super::channel_stream::ChannelStream;
use super::direct::Direct;
use super::events::{Events, StreamState};
use super::worker_ref::WorkerRef;
use crate::Status;

enum Owner {
    Worker(WorkerRef, ConnId, FlowKey),
    Daemon {
        attachment: Arc<Attachment>,
        _accepted: Option<AcceptedToken>,
    },
}

pub(super) struct StackStream {
    /// Set once the stream has been used away from its worker.
    channel: OnceLock<ChannelStream>,
    owner: Owner,
    /// These are kept here so that no thread needs to ask the worker for them.
    options: Mutex<StreamOptions>,
    zero_linger: AtomicBool,
}

impl StackStream {
    pub(super) fn on_worker(
        worker: WorkerRef,
        id: ConnId,
        flow: &FlowKey,
        channel: Option<ChannelStream>,
        options: &SocketOptions,
    ) -> Self {
        Self {
            channel: channel.map_or_else(OnceLock::new, OnceLock::from),
            owner: Owner::Worker(worker, id, *flow),
            options: from_socket_options(options).into(),
            zero_linger: false.into(),
        }
    }

    pub(super) fn on_daemon(
        attachment: Arc<Attachment>,
        channel: ChannelStream,
        options: StreamOptions,
        accepted: Option<AcceptedToken>,
    ) -> Self {
        Self {
            channel: channel.into(),
            owner: Owner::Daemon {
                attachment,
                _accepted: accepted,
            },
            options: options.into(),
            zero_linger: false.into(),
        }
    }

    /// Has a worker of this process send the SYN.
    pub(super) async fn open(
        worker: WorkerRef,
        address: SocketAddr,
        options: StreamOptions,
    ) -> io::Result<Self> {
        let ((reply, answer), owner) = (oneshot::channel(), worker.clone());
        let options = to_socket_options(options, worker.defaults().socket);
        let is_elsewhere = worker.with_local(|_| Some(())).is_none();
        let open = move |datapath: &mut Datapath, events: &mut Events, source| {
            if events.drain.is_exiting {
                return;
            }
            let stream = datapath
                .connect_from(&source, address, &options)
                .and_then(|id| {
                    *events.streams.of(id) = StreamState::default();
                    let flow = *datapath.connection(id).ok_or_else(stack_ended)?.flow();
                    let channel = is_elsewhere.then(|| events.move_to_channel(datapath, id, true));
                    let channel = channel
                        .transpose()
                        .inspect_err(|_| datapath.abort_all([id]))?;
                    Ok(Self::on_worker(owner, id, &flow, channel, &options))
                });
            // If the caller has given up, this drops the stream.
            drop(reply.send(stream));
        };
        let later = worker.clone();
        worker.send(move |datapath, events| {
            if let Some(source) = datapath.known_source(address) {
                return open(datapath, events, source);
            }
            datapath.look_up_source(address, move |source| {
                later.send(move |datapath, events| open(datapath, events, source));
            });
        });
        answer.await.map_err(|_| stack_ended())?
    }

    pub(super) async fn connected(&self) -> io::Result<()> {
        poll_fn(|context| {
            let direct = self.direct(|end| Some(end.poll_connected(context.waker())));
            direct.unwrap_or_else(|| self.channel()?.poll_connected(context.waker()))
        })
        .await
    }

    #[inline]
    fn direct<R>(&self, code: impl FnOnce(&mut Direct<'_>) -> Option<R>) -> Option<R> {
        let (None, Owner::Worker(worker, id, _)) = (self.channel.get(), &self.owner) else {
            return None;
        };
        worker.with_local(|local| {
            // Another thread may be about to learn that the stream has moved.
            if local.events.is_in_channel(*id) {
                return None;
            }
            let conn = local.datapath.connection(*id)?;
            let state = local.events.streams.of(*id);
            code(&mut Direct { conn, state })
        })
    }

    #[inline]
    fn channel(&self) -> io::Result<&ChannelStream> {
        self.channel
            .get()
            .map_or_else(|| self.move_to_channel(), Ok)
    }

    /// Waits for the worker's next turn, if this is another thread.
    #[cold]
    fn move_to_channel(&self) -> io::Result<&ChannelStream> {
        let aborted = || io::Error::from_raw_os_error(libc::ECONNABORTED);
        let Owner::Worker(worker, id, _) = &self.owner else {
            return Err(aborted());
        };
        let id = *id;
        let moved = worker.ask(move |datapath, events| match events.is_in_channel(id) {
            true => Ok(None),
            false => events.move_to_channel(datapath, id, true).map(Some),
        });
        let Some(stream) = moved.map_err(|_| aborted())?? else {
            // Another thread has asked first, and is about to get its answer unless it has given up.
            let deadline = Instant::now() + Duration::from_secs(1);
            while self.channel.get().is_none() && Instant::now() < deadline {
                thread::yield_now();
            }
            return self.channel.get().ok_or_else(aborted);
        };
        stream.0.set_zero_linger(self.has_zero_linger());
        Ok(self.channel.get_or_init(|| stream))
    }

    #[inline]
    pub(super) fn read(
        &self,
        waker: Option<&Waker>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.direct(|end| Some(end.read(waker, buffer))) {
            Some(result) => result,
            None => self.channel()?.read(waker, buffer, false).map_ok(drop),
        }
    }

    pub(super) fn read_vectored(&self, buffers: &mut [IoSliceMut<'_>]) -> Poll<io::Result<usize>> {
        let direct = self.direct(|end| Some(end.read_vectored(buffers)));
        direct.unwrap_or_else(|| self.channel()?.read_vectored(buffers))
    }

    #[inline]
    pub(super) fn write(
        &self,
        waker: Option<&Waker>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self.direct(|end| Some(end.write(waker, pieces))) {
            Some(result) => result,
            None => self.channel()?.write(waker, pieces),
        }
    }

    /// Several tasks may wait in this and in [`ready`](Self::ready) at once, which takes the channel.
    pub(super) fn peek(&self, waker: &Waker, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<usize>> {
        let direct = self.direct(|end| {
            let is_taken = end.state.reader.holds_other_than(waker);
            (!is_taken).then(|| end.peek(Some(waker), buffer))
        });
        direct.unwrap_or_else(|| self.channel()?.read(Some(waker), buffer, true))
    }

    pub(super) fn ready(&self, waker: &Waker, interest: Interest) -> Poll<io::Result<Ready>> {
        let direct = self.direct(|end| {
            let (reads, writes) = (interest != Interest::WRITABLE, interest.is_writable());
            let is_taken = reads && end.state.reader.holds_other_than(waker)
                || writes && end.state.writer.holds_other_than(waker);
            (!is_taken).then(|| end.poll_ready(waker, interest).map(Ok))
        });
        direct.unwrap_or_else(|| self.channel()?.poll_ready(waker, interest).map(Ok))
    }

    pub(super) fn shutdown(&self) {
        let direct = self.direct(|end| {
            end.shutdown();
            Some(())
        });
        if direct.is_none()
            && let Ok(stream) = self.channel()
        {
            stream.0.shutdown();
        }
    }

    pub(super) fn take_error(&self) -> Option<io::Error> {
        let direct = self.direct(|end| Some(end.take_error().err()));
        direct.unwrap_or_else(|| self.channel().map_or_else(Some, |it| it.0.take_error()))
    }

    /// The local address, and the peer's.
    pub(super) fn addresses(&self) -> [SocketAddr; 2] {
        match (&self.owner, self.channel.get()) {
            (_, Some(stream)) => [stream.0.local_addr(), stream.0.peer_addr()],
            (Owner::Worker(worker, _, flow), None) => {
                [flow.local_addr(), flow.remote_addr()].map(|it| zone::on_link(it, worker.zone()))
            }
            (Owner::Daemon { .. }, None) => unreachable!("a daemon's stream starts in a channel"),
        }
    }

    pub(super) fn ttl_in_force(&self) -> io::Result<u32> {
        let (chosen, is_ipv6) = (self.options().hop_limit, self.addresses()[0].is_ipv6());
        match &self.owner {
            Owner::Worker(worker, ..) => Ok(worker.ttl(chosen, is_ipv6)),
            Owner::Daemon { .. } if chosen > 0 => Ok(chosen.into()),
            // The daemon follows the kernel's default.
            Owner::Daemon { .. } if is_ipv6 => {
                Socket::new(Domain::IPV6, Type::STREAM, None)?.unicast_hops_v6()
            }
            Owner::Daemon { .. } => Socket::new(Domain::IPV4, Type::STREAM, None)?.ttl_v4(),
        }
    }

    pub(super) fn status(&self) -> io::Result<Status> {
        let (worker, id) = match &self.owner {
            Owner::Worker(worker, id, _) => (worker, *id),
            Owner::Daemon { attachment, .. } => {
                return Ok(Status::from_info(
                    &attachment.client.status(&self.channel()?.0)?,
                ));
            }
        };
        let status = worker.ask(move |datapath, events| {
            events.catch_up(datapath);
            let mut status = Status::new(&datapath.engine.status(id)?);
            status.unread_bytes += events.unread_in_channel(id);
            Some(status)
        });
        status?.ok_or_else(|| io::ErrorKind::ConnectionAborted.into())
    }

    /// Changes the connection through the channel if it is in one, and otherwise on its worker.
    #[inline]
    fn change(
        &self,
        in_channel: impl FnOnce(&ChannelStream),
        on_worker: impl FnOnce(&mut Conn<'_>) + Send + 'static,
    ) {
        if let Some(stream) = self.channel.get() {
            in_channel(stream);
        } else if let Owner::Worker(worker, id, _) = &self.owner {
            let id = *id;
            worker.send(move |datapath, _| {
                if let Some(mut conn) = datapath.connection(id) {
                    on_worker(&mut conn);
                }
            });
        }
    }

    /// Takes the connection out of its listener's backlog.
    #[inline]
    pub(super) fn confirm_accept(&self) {
        // It has its listener's options already.
        let unchanged = StreamOptions::default();
        self.change(|it| it.0.confirm_accept(unchanged), |conn| conn.accept());
    }

    pub(super) fn abort(&self) {
        self.change(|it| it.0.abort(), |conn| conn.abort());
    }

    pub(super) fn options(&self) -> StreamOptions {
        *lock(&self.options)
    }

    pub(super) fn change_options(&self, change: impl FnOnce(&mut StreamOptions)) {
        let mut kept = lock(&self.options);
        change(&mut kept);
        let options = *kept;
        self.change(
            |stream| stream.0.set_options(options),
            move |conn| conn.set_options(to_socket_options(options, conn.options())),
        );
    }

    pub(super) fn has_zero_linger(&self) -> bool {
        self.zero_linger.load(Relaxed)
    }

    pub(super) fn set_zero_linger(&self, on: bool) {
        self.zero_linger.store(on, Relaxed);
        self.channel.get().inspect(|it| it.0.set_zero_linger(on));
    }
}

impl Drop for StackStream {
    fn drop(&mut self) {
        let panicking = thread::panicking();
        let reset = panicking || self.has_zero_linger();
        self.set_zero_linger(reset);
        let Owner::Worker(worker, id, _) = &self.owner else {
            return;
        };
        if panicking {
            worker.send(|_, events| events.panics += 1);
        }
        if self.channel.get().is_some() {
            return;
        }
        let id = *id;
        worker.send(move |datapath, events| {
            if let Some(mut conn) = datapath.connection(id) {
                *events.streams.of(id) = StreamState::default();
                if reset { conn.abort() } else { conn.release() }
            }
        });
    }
}
