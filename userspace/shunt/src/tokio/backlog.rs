//! The connections that wait at one listener. Any worker adds to them, and any thread accepts.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU8, Ordering, fence};
use std::task::{Poll, Waker};
use std::{io, net};

use crossbeam_queue::SegQueue;
use shunt_runtime::shared::lock;
use shunt_runtime::worker::{Datapath, WorkerHandle};
use shunt_tcp::ConnId;
use shunt_wire::FlowKey;

use super::channel_stream::ChannelStream;
use super::local_client::LocalClient;
use super::wakers::Wakers;

pub(super) enum Arrival {
    Stack {
        worker: usize,
        id: ConnId,
        flow: FlowKey,
        /// If it is in the channel already.
        stream: Option<ChannelStream>,
    },
    Local(net::TcpStream, LocalClient),
}

const OPEN: u8 = 0;
/// The stack has been stopping for a while, and the acceptors are woken to see who is left.
const PROBED: u8 = 1;
/// One of them has gone back to waiting.
const AWAITED: u8 = 2;
const ENDED: u8 = 3;

pub(super) struct Backlog {
    arrivals: SegQueue<Arrival>,
    acceptors: Mutex<Wakers>,
    state: AtomicU8,
    workers: Vec<WorkerHandle>,
}

pub(super) fn stack_ended() -> io::Error {
    let message = "Shunt's stack has ended: keep what started it until the program is done, and \
                   see its `wait` for the reason";
    io::Error::new(io::ErrorKind::NotConnected, message)
}

impl Backlog {
    pub(super) fn new(workers: Vec<WorkerHandle>) -> Self {
        Self {
            arrivals: SegQueue::new(),
            acceptors: Mutex::default(),
            state: AtomicU8::new(OPEN),
            workers,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.arrivals.len()
    }

    pub(super) fn push(&self, arrival: Arrival, to_wake: &mut Wakers) {
        self.arrivals.push(arrival);
        fence(Ordering::SeqCst);
        // Whoever has the lock looks at the arrivals afterwards.
        if let Ok(mut acceptors) = self.acceptors.try_lock() {
            to_wake.take_from(&mut acceptors);
        }
    }

    pub(super) fn poll_pop(&self, waker: &Waker) -> Poll<io::Result<Arrival>> {
        if let Some(arrival) = self.arrivals.pop() {
            return Poll::Ready(Ok(arrival));
        }
        let crowd = lock(&self.acceptors).add(waker);
        crowd.into_iter().for_each(|mut others| others.wake());
        fence(Ordering::SeqCst);
        if !self.arrivals.is_empty() {
            // A worker may have found the lock taken, and then has woken nobody.
            self.wake_acceptors();
        }
        match self.state.load(Ordering::Acquire) {
            ENDED => return Poll::Ready(Err(stack_ended())),
            PROBED => drop(self.state.fetch_max(AWAITED, Ordering::AcqRel)),
            _ => {}
        }
        Poll::Pending
    }

    /// Resets the connections that nobody accepted, as closing a kernel listener does.
    pub(super) fn abandon(&self, datapath: &mut Datapath) {
        let mut on_stack = Vec::new();
        while let Some(arrival) = self.arrivals.pop() {
            match arrival {
                Arrival::Stack {
                    stream: Some(stream),
                    ..
                } => stream.0.set_zero_linger(true),
                Arrival::Stack { worker, id, .. } => on_stack.push((worker, id)),
                Arrival::Local(..) => {}
            }
        }
        for handle in &self.workers {
            let own = on_stack.extract_if(.., |(worker, _)| *worker == handle.index);
            let ids: Vec<_> = own.map(|(_, id)| id).collect();
            if handle.index == datapath.index {
                datapath.abort_all(ids);
            } else if !ids.is_empty() {
                handle.submit(move |datapath, _| datapath.abort_all(ids));
            }
        }
    }

    /// Whether a task still waits here, though nothing will come. The first call only asks.
    pub(super) fn has_blocked_acceptor(&self) -> bool {
        self.advance(PROBED) == AWAITED
    }

    pub(super) fn end(&self) {
        self.advance(ENDED);
    }

    fn advance(&self, state: u8) -> u8 {
        let before = self.state.fetch_max(state, Ordering::AcqRel);
        if before < state {
            self.wake_acceptors();
        }
        before
    }

    fn wake_acceptors(&self) {
        let mut acceptors = std::mem::take(&mut *lock(&self.acceptors));
        acceptors.wake();
    }
}
