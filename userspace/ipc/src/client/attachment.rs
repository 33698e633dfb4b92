//! The client: its sessions and channels, and the dispatch of their events.
//!
//! Locks are taken in the order of [`Client`]'s fields, and then a listener's, and then a channel's.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::connecting::Connecting;
use super::endpoint::{ChannelFiles, Endpoint, Identity};
use super::listener::Listener;
use super::observer::{Change, Observer, lock};
use super::session::Session;
use super::stream::Stream;
use crate::channel::{Command, Event};
use crate::control::{ControlSocket, Request};
use crate::descriptors::keep;
use crate::interface::Interface;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const BATCH: usize = 32;
/// Of one channel in one dispatch, so that a busy worker cannot keep the caller for ever.
const MOST_BATCHES: usize = 128;
/// In the poller, for all but the channels' doorbells, whose token is their descriptor.
const CONTROL: u64 = u64::MAX;

pub(super) type Endpoints<O> = Arc<[Arc<Endpoint<O>>]>;

#[derive(Default)]
pub(super) struct Control {
    /// The oldest first. Only the last can be that of the current daemon.
    pub(super) sessions: Vec<Session>,
    /// Runs while there is no daemon to talk to.
    pub(super) retry: Option<TimerFd>,
}

impl Control {
    pub(super) fn current(&mut self) -> Option<&mut Session> {
        (self.sessions.last_mut()).filter(|session| !session.has_moved && !session.has_ended)
    }
}

pub struct Client<O: Observer> {
    /// `None` for a stack in this process.
    interface: Option<Interface>,
    pub(super) poller: Epoll,
    pub(super) control: Mutex<Control>,
    pub(super) listeners: Mutex<HashMap<u32, Arc<Listener<O>>>>,
    pub(super) connecting: Mutex<HashMap<u32, Arc<Connecting<O>>>>,
    pub(super) endpoints: Mutex<Endpoints<O>>,
    /// Whether sessions get channels. A child that only holds what it inherited needs none.
    pub(super) is_active: AtomicBool,
    is_replaced: AtomicBool,
    /// For listeners and connection attempts.
    pub(super) next_number: AtomicU32,
}

pub(super) fn new_poller() -> io::Result<Epoll> {
    Ok(Epoll(keep(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?.0)))
}

impl<O: Observer> Client<O> {
    /// A client of the workers in this process, which [add](Self::add_channel) their channels.
    pub fn in_process() -> io::Result<Self> {
        Self::new(None)
    }

    /// # Errors
    /// `NotFound` if no daemon runs, and `PermissionDenied` if either end does not trust the other.
    pub fn attach(interface: Interface) -> io::Result<Self> {
        let socket = ControlSocket::connect(&interface)?;
        Self::attach_by(interface, socket.into())
    }

    /// Attaches by a [spare connection](Self::spare_connection), whatever user this process is.
    pub fn attach_by(interface: Interface, connection: OwnedFd) -> io::Result<Self> {
        let client = Self::new(Some(interface))?;
        let session = Session::greet(connection)?;
        let mut control = lock(&client.control);
        client.add_session(&mut control, session)?;
        client.settle(&mut control);
        drop(control);
        Ok(client)
    }

    fn new(interface: Option<Interface>) -> io::Result<Self> {
        Ok(Self {
            interface,
            poller: new_poller()?,
            control: Mutex::default(),
            listeners: Mutex::default(),
            connecting: Mutex::default(),
            endpoints: Mutex::new(Arc::new([])),
            is_active: false.into(),
            is_replaced: false.into(),
            next_number: 0.into(),
        })
    }

    /// The index of the interface, which is the zone of every link-local address.
    pub fn zone(&self) -> u32 {
        self.interface.as_ref().map_or(0, |it| it.index)
    }

    /// Whether another process has taken this one's ports.
    pub fn is_replaced(&self) -> bool {
        self.is_replaced.load(Acquire)
    }

    /// Readable when [`dispatch`](Self::dispatch) has work. Its number never changes.
    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.poller.0.as_fd()
    }

    pub fn add_channel(&self, files: ChannelFiles, zone: u32) -> io::Result<Arc<Endpoint<O>>> {
        let identity = Identity {
            zone,
            ..Identity::default()
        };
        self.add_endpoint(files, identity)
    }

    fn add_endpoint(&self, files: ChannelFiles, who: Identity) -> io::Result<Arc<Endpoint<O>>> {
        let endpoint = Arc::new(Endpoint::open(files, who)?);
        let mut endpoints = lock(&self.endpoints);
        let doorbell = &endpoint.process_doorbell;
        let event = EpollEvent::new(EpollFlags::EPOLLIN, doorbell.as_raw_fd() as u64);
        self.poller.add(doorbell, event)?;
        *endpoints = endpoints.iter().chain([&endpoint]).cloned().collect();
        Ok(endpoint)
    }

    pub fn has_channels(&self) -> bool {
        !lock(&self.endpoints).is_empty()
    }

    pub(super) fn endpoints(&self) -> Endpoints<O> {
        Arc::clone(&lock(&self.endpoints))
    }

    pub(super) fn add_session(&self, control: &mut Control, session: Session) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, CONTROL);
        self.poller.add(&session.socket, event)?;
        control.sessions.push(session);
        Ok(())
    }

    /// Acts on the notices that the sessions have read. Call after each use of one.
    pub(super) fn settle(&self, control: &mut Control) {
        loop {
            self.open_channels(control);
            let successor = (control.sessions.last_mut()).and_then(|last| last.successor.take());
            let Some(session) = successor.and_then(|socket| Session::greet(socket).ok()) else {
                break;
            };
            // Without it we attach again, as after the daemon's end.
            let _ = self.add_session(control, session);
        }
        if control.sessions.iter().any(|session| session.is_replaced) {
            self.is_replaced.store(true, Release);
        }
        for session in control.sessions.extract_if(.., |session| session.has_ended) {
            // A child that has a copy of the socket would keep it in the set.
            let _ = self.poller.delete(&session.socket);
        }
        if control.current().is_some() {
            if let Some(timer) = control.retry.take() {
                let _ = self.poller.delete(timer);
            }
        } else if control.retry.is_none() {
            control.retry = self.start_retry_timer().ok();
        }
    }

    fn open_channels(&self, control: &mut Control) {
        let wanted = |session: &&mut Session| self.is_active.load(Relaxed) && !session.has_ended;
        for session in control.sessions.iter_mut().filter(wanted) {
            while session.channels < session.workers
                && let Ok((files, identity)) = session.open_channel(self.zone())
            {
                let Ok(endpoint) = self.add_endpoint(files, identity) else {
                    session.has_ended = true;
                    break;
                };
                for (listener, state) in lock(&self.listeners).iter() {
                    let (listener, interest) = (*listener, lock(&state.queue).interest);
                    endpoint.send(Command::Want { listener, interest });
                }
            }
        }
    }

    fn start_retry_timer(&self) -> io::Result<TimerFd> {
        use std::os::fd::{FromRawFd, IntoRawFd};
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
        let kept = keep(timer.as_fd().try_clone_to_owned()?);
        // SAFETY: the descriptor is a timerfd, and has no other owner.
        let timer = unsafe { TimerFd::from_raw_fd(kept.into_raw_fd()) };
        let interval = Expiration::Interval(TimeSpec::from_duration(RETRY_INTERVAL));
        timer.set(interval, TimerSetTimeFlags::empty())?;
        (self.poller).add(&timer, EpollEvent::new(EpollFlags::EPOLLIN, CONTROL))?;
        Ok(timer)
    }

    /// Reads the notices, and attaches again if there is no daemon and one has started.
    pub(super) fn poll_control(&self, control: &mut Control) {
        control.sessions.iter_mut().for_each(Session::read_notices);
        self.settle(control);
        if let (Some(timer), Some(interface)) = (&control.retry, &self.interface) {
            // The only failure is that it has not expired.
            let _ = nix::unistd::read(timer, &mut [0; 8]);
            let socket = ControlSocket::connect(interface);
            let Ok(mut session) = socket.and_then(|socket| Session::greet(socket.into())) else {
                return;
            };
            let listeners = Vec::from_iter(lock(&self.listeners).values().cloned());
            for state in listeners {
                let (listener, backlog) = (state.id, state.backlog);
                // A port that the daemon refuses is served by the kernel.
                let _ = session.request(&Request::Listen { listener, backlog }, &[state.as_fd()]);
            }
            let _ = self.add_session(control, session);
            self.settle(control);
        }
    }

    /// Asks the workers to ring the [doorbell](Self::doorbell), and says whether it is safe to wait.
    pub fn arm(&self) -> bool {
        self.endpoints().iter().all(|endpoint| endpoint.arm())
    }

    /// Notifies the observers of all that has happened. With `rung` false it makes no system call,
    /// and does not notice a daemon's end or replacement. Returns how many events there were.
    pub fn dispatch(&self, rung: bool) -> usize {
        let mut ended = Vec::new();
        if rung {
            let mut ready = [EpollEvent::empty(); BATCH];
            let count = self.poller.wait(&mut ready, EpollTimeout::ZERO);
            for token in ready[..count.unwrap_or(0)].iter().map(EpollEvent::data) {
                if token == CONTROL {
                    self.poll_control(&mut lock(&self.control));
                }
                let endpoints = self.endpoints();
                let mut rung = endpoints.iter();
                let rung = rung.find(|it| it.process_doorbell.as_raw_fd() as u64 == token);
                ended.extend(rung.filter(|it| !it.answer_doorbell()).cloned());
            }
        }
        let (mut events, mut total) = ([Event::Drained; BATCH], 0);
        for endpoint in self.endpoints().iter() {
            for _ in 0..MOST_BATCHES {
                let count = endpoint.take_events(&mut events);
                (events[..count].iter()).for_each(|event| self.deliver(endpoint, event));
                total += count;
                if count < BATCH {
                    break;
                }
            }
        }
        ended.iter().for_each(|endpoint| self.remove(endpoint));
        total + ended.len()
    }

    #[inline]
    fn deliver(&self, endpoint: &Arc<Endpoint<O>>, event: &Event) {
        let attempt = |token| lock(&self.connecting).remove(&token);
        match *event {
            Event::Changed {
                slot,
                reader,
                writer,
            } => (endpoint.observers.of(slot)).notify(Change { reader, writer }),
            Event::Offered { listener, offer } => {
                // Without the listener, the worker withdraws the offer.
                let listener = lock(&self.listeners).get(&listener).cloned();
                listener.inspect(|listener| listener.add(Arc::clone(endpoint), offer));
            }
            Event::Opened { token, slot, local } => {
                if let Some(attempt) = attempt(token) {
                    let stream = Stream::new(Arc::clone(endpoint), slot, local, attempt.peer);
                    attempt.finish(Ok(stream));
                }
            }
            Event::Refused { token, error } => {
                attempt(token).inspect(|it| it.finish(Err(io::Error::from_raw_os_error(error))));
            }
            Event::Drained => drop(endpoint.flush_overflow()),
        }
    }

    fn remove(&self, endpoint: &Arc<Endpoint<O>>) {
        let mut endpoints = lock(&self.endpoints);
        let others = endpoints.iter().filter(|it| !Arc::ptr_eq(it, endpoint));
        *endpoints = others.cloned().collect();
        drop(endpoints);
        // This fails if another thread has been here first.
        let _ = self.poller.delete(&endpoint.process_doorbell);
        endpoint.end();
        let mut connecting = lock(&self.connecting);
        let unanswered = connecting.extract_if(|_, it| Arc::ptr_eq(&it.endpoint, endpoint));
        let unanswered = Vec::from_iter(unanswered);
        drop(connecting);
        for (_, attempt) in unanswered {
            attempt.finish(Err(io::Error::from_raw_os_error(libc::ECONNABORTED)));
        }
    }

    /// Says whether every command has reached its ring. Until then, the process must dispatch.
    pub fn flush(&self) -> bool {
        let endpoints = self.endpoints();
        endpoints.iter().all(|endpoint| endpoint.flush_overflow())
    }

    /// Leaves the stack as the end of the process would. Every stream fails from now on.
    pub fn detach(&self) {
        let mut control = lock(&self.control);
        self.flush();
        for session in control.sessions.drain(..) {
            let how = nix::sys::socket::Shutdown::Both;
            // A child between its fork and its exec has a copy of the socket.
            let _ = nix::sys::socket::shutdown(session.socket.as_fd().as_raw_fd(), how);
        }
        control.retry = None;
        drop(control);
        self.endpoints().iter().for_each(|it| self.remove(it));
    }
}
