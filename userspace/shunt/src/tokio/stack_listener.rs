//! A listener of the stack, from a task's side.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Poll, Waker, ready};

use shunt_tcp::ListenOptions;
use socket2::SockRef;

use super::backlog::{Arrival, Backlog};
use super::events::Events;
use super::home::Home;
use super::stack_stream::StackStream;
use super::stream::TcpStream;
use crate::ListenAddr;
use crate::shared::lock;

/// Those that were opened with `SO_REUSEPORT`.
static SHAREABLE: Mutex<Vec<Weak<StackListener>>> = Mutex::new(Vec::new());

pub(super) struct StackListener {
    pub(super) address: ListenAddr,
    pub(super) options: ListenOptions,
    backlog: Arc<Backlog>,
    /// One worker, or all in the order of their indices.
    homes: Vec<Home>,
}

impl StackListener {
    pub(super) fn open(
        homes: &[Home],
        address: ListenAddr,
        options: ListenOptions,
    ) -> io::Result<Arc<Self>> {
        let handles = homes.iter().map(|home| home.handle().clone());
        let mut listener = Self {
            address,
            options,
            backlog: Arc::new(Backlog::new(handles.collect())),
            homes: Vec::new(),
        };
        for home in homes {
            listener.homes.push(home.clone());
            // The first worker chooses the port, if there is a choice.
            let (address, backlog) = (listener.address, Arc::clone(&listener.backlog));
            listener.address = home.ask(move |datapath, events| {
                events.listen(datapath, address, options, backlog)
            })??;
        }
        Ok(Arc::new(listener))
    }

    /// As [`open`](Self::open), but listeners on one address take from one backlog.
    pub(super) fn share(
        homes: &[Home],
        address: ListenAddr,
        options: ListenOptions,
    ) -> io::Result<Arc<Self>> {
        let mut shareable = lock(&SHAREABLE);
        shareable.retain(|listener| listener.strong_count() > 0);
        let mut open = shareable.iter().filter_map(Weak::upgrade);
        match open.find(|open| open.address == address && open.homes[0].is(&homes[0])) {
            Some(listener) => Ok(listener),
            None => Self::open(homes, address, options)
                .inspect(|listener| shareable.push(Arc::downgrade(listener))),
        }
    }

    pub(super) fn poll_accept(&self, waker: &Waker) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        loop {
            return Poll::Ready(Ok(match ready!(self.backlog.poll_pop(waker))? {
                Arrival::Stack {
                    worker,
                    id,
                    flow,
                    pipe,
                } => {
                    let home = self.homes[worker % self.homes.len()].clone();
                    let stream = StackStream::new(home, id, flow, pipe, &self.options.socket);
                    stream.configure(|conn| conn.accept());
                    let peer = stream.peer_addr();
                    (TcpStream::on_stack(stream), peer)
                }
                Arrival::Host(stream, client) => {
                    // A client that has already gone is no failure of the listener.
                    let Ok(peer) = stream.peer_addr() else {
                        continue;
                    };
                    SockRef::from(&stream).set_linger(None)?;
                    stream.set_nodelay(self.options.socket.nodelay)?;
                    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                    (TcpStream::from_host(stream, client)?, peer)
                }
            }));
        }
    }
}

impl Drop for StackListener {
    fn drop(&mut self) {
        for home in &self.homes {
            let backlog = Arc::clone(&self.backlog);
            let close = move |datapath: &mut _, events: &mut Events| {
                events.unlisten(datapath, &backlog);
            };
            // Waiting makes the port free by the time that this returns, but no worker may wait
            // for another. An error means that the port has gone with the stack.
            match Home::current() {
                Some(_) => home.send(close),
                None => drop(home.ask(close)),
            }
        }
    }
}
