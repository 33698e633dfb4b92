//! A listener of the stack, from a task's side.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Poll, Waker, ready};

use shunt_runtime::shared::lock;
use shunt_tcp::ListenOptions;
use socket2::SockRef;

use super::backlog::{Arrival, Backlog};
use super::events::Events;
use super::stack_stream::StackStream;
use super::stream::TcpStream;
use super::worker_ref::WorkerRef;
use crate::ListenAddr;

/// Those that were opened with `SO_REUSEPORT`.
static SHAREABLE: Mutex<Vec<Weak<StackListener>>> = Mutex::new(Vec::new());

pub(super) struct StackListener {
    pub(super) address: ListenAddr,
    pub(super) options: ListenOptions,
    backlog: Arc<Backlog>,
    /// One worker, or all in the order of their indices.
    workers: Vec<WorkerRef>,
}

impl StackListener {
    pub(super) fn open(
        workers: &[WorkerRef],
        address: ListenAddr,
        options: ListenOptions,
    ) -> io::Result<Arc<Self>> {
        let handles = workers.iter().map(|worker| worker.handle().clone());
        let mut listener = Self {
            address,
            options,
            backlog: Arc::new(Backlog::new(handles.collect())),
            workers: Vec::new(),
        };
        for worker in workers {
            listener.workers.push(worker.clone());
            // The first worker chooses the port, if there is a choice.
            let (address, backlog) = (listener.address, Arc::clone(&listener.backlog));
            listener.address = worker.ask(move |datapath, events| {
                events.listen(datapath, address, options, backlog)
            })??;
        }
        Ok(Arc::new(listener))
    }

    /// As [`open`](Self::open), but listeners on one address take from one backlog.
    pub(super) fn share(
        workers: &[WorkerRef],
        address: ListenAddr,
        options: ListenOptions,
    ) -> io::Result<Arc<Self>> {
        let mut shareable = lock(&SHAREABLE);
        shareable.retain(|listener| listener.strong_count() > 0);
        let mut open = shareable.iter().filter_map(Weak::upgrade);
        match open.find(|open| open.address == address && open.workers[0].is(&workers[0])) {
            Some(listener) => Ok(listener),
            None => Self::open(workers, address, options)
                .inspect(|listener| shareable.push(Arc::downgrade(listener))),
        }
    }

    pub(super) fn ttl(&self, chosen: u8) -> u32 {
        self.workers[0].ttl(chosen, false)
    }

    pub(super) fn poll_accept(&self, waker: &Waker) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        loop {
            return Poll::Ready(Ok(match ready!(self.backlog.poll_pop(waker))? {
                Arrival::Stack {
                    worker,
                    id,
                    flow,
                    stream,
                } => {
                    let worker = self.workers[worker % self.workers.len()].clone();
                    let stream =
                        StackStream::on_worker(worker, id, &flow, stream, &self.options.socket);
                    stream.confirm_accept();
                    let [_, peer] = stream.addresses();
                    (TcpStream::on_stack(stream), peer)
                }
                Arrival::Local(stream, client) => {
                    // A client that has already gone is no failure of the listener.
                    let Ok(peer) = stream.peer_addr() else {
                        continue;
                    };
                    SockRef::from(&stream).set_linger(None)?;
                    stream.set_nodelay(self.options.socket.nodelay)?;
                    let peer = shunt_host::zone::canonical(peer);
                    (TcpStream::from_local_client(stream, client)?, peer)
                }
            }));
        }
    }
}

impl Drop for StackListener {
    fn drop(&mut self) {
        for worker in &self.workers {
            let backlog = Arc::clone(&self.backlog);
            let close = move |datapath: &mut _, events: &mut Events| {
                events.unlisten(datapath, &backlog);
            };
            // Waiting makes the port free by the time that this returns, but no worker may wait
            // for another. An error means that the port has gone with the stack.
            match WorkerRef::current() {
                Some(_) => worker.send(close),
                None => drop(worker.ask(close)),
            }
        }
    }
}
