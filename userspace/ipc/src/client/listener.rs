//! A listening kernel socket, and the connections that the daemon offers for its port.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Mutex};

use super::endpoint::Endpoint;
use super::observer::{Change, Observer, lock};
use super::stream::Stream;
use crate::channel::{Claim, Command, Cursor, Interest, Offer, StreamOptions};

/// Clients on this host or on other interfaces arrive at the kernel socket instead, as all do while
/// no daemon runs.
pub struct Listener<O> {
    pub(super) id: u32,
    pub(super) backlog: u32,
    socket: OwnedFd,
    pub(super) queue: Mutex<AcceptQueue<O>>,
    observer: O,
}

pub(super) struct AcceptQueue<O> {
    pub(super) offers: VecDeque<(Arc<Endpoint<O>>, Offer)>,
    pub(super) interest: Interest,
    options: StreamOptions,
}

impl<O: Observer> Listener<O> {
    pub(super) fn new(id: u32, backlog: u32, socket: OwnedFd) -> Self {
        Self {
            id,
            backlog,
            socket,
            queue: Mutex::new(AcceptQueue {
                offers: VecDeque::new(),
                interest: Interest::None,
                options: StreamOptions::default(),
            }),
            observer: O::default(),
        }
    }

    pub fn observer(&self) -> &O {
        &self.observer
    }

    /// The options that accepted streams start with.
    pub fn set_options(&self, options: StreamOptions) {
        lock(&self.queue).options = options;
    }

    pub(super) fn add(&self, endpoint: Arc<Endpoint<O>>, offer: Offer) {
        let mut queue = lock(&self.queue);
        if queue.interest == Interest::One {
            queue.interest = Interest::None;
        }
        self.drop_withdrawn(&mut queue);
        queue.offers.push_back((endpoint, offer));
        drop(queue);
        self.observer.notify(Change {
            reader: true,
            writer: false,
        });
    }

    fn drop_withdrawn(&self, queue: &mut AcceptQueue<O>) {
        while let Some((endpoint, offer)) = queue.offers.front() {
            let cursor = endpoint.region.slot(offer.slot).cursor.load(Acquire);
            if !endpoint.has_ended()
                && cursor == Cursor::at_start(offer.serial, Claim::Offered).pack()
            {
                return;
            }
            // The worker took our slowness for a lack of interest.
            let (listener, interest) = (self.id, queue.interest);
            endpoint.send(Command::Want { listener, interest });
            queue.offers.pop_front();
        }
    }

    /// Whether [`accept`](Self::accept) is worth calling.
    pub fn is_ready(&self) -> bool {
        let mut queue = lock(&self.queue);
        self.drop_withdrawn(&mut queue);
        !queue.offers.is_empty()
    }

    pub fn accept(&self) -> Option<Stream<O>> {
        let mut queue = lock(&self.queue);
        loop {
            self.drop_withdrawn(&mut queue);
            let (endpoint, offer) = queue.offers.front()?;
            let [offered, open] =
                [Claim::Offered, Claim::Open].map(|it| Cursor::at_start(offer.serial, it).pack());
            let cursor = &endpoint.region.slot(offer.slot).cursor;
            if (cursor.compare_exchange(offered, open, AcqRel, Acquire)).is_ok() {
                let (endpoint, offer) = queue.offers.pop_front()?;
                let stream = Stream::new(endpoint, offer.slot, offer.local, offer.peer);
                stream.confirm_accept(queue.options);
                return Some(stream);
            }
        }
    }
}

/// The client's own copy of the kernel socket.
impl<O> AsFd for Listener<O> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
