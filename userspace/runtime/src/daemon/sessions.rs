//! The attached processes, and who holds which listener and stream.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::{setsockopt, sockopt::PassCred};
use nix::unistd::Uid;
use shunt_ipc::control::{ControlSocket, Reply, StreamId};
use socket2::Socket;

use super::access::Access;
use super::proof::still_listens;
use super::worker::DaemonWorker;
use crate::channels::ChannelLimits;
use crate::shared::untrusted::{Untrusted, allow_descriptors};
use crate::worker::Datapath;
use crate::{ListenAddr, Stack};

const MOST_SESSIONS_OF_USER: usize = 4096;
/// Of one session, and of the different sockets of one user, each of which takes a descriptor here.
const MOST_LISTENERS: usize = 4096;
/// Of all sessions together. Beyond it, an inherited stream is held until its holder exits.
const MOST_RELEASED: usize = 1 << 20;
/// A child of a longer line does not hold the oldest ancestors' streams.
const MOST_ANCESTORS: usize = 64;

#[derive(Clone)]
pub(super) struct Registration {
    pub(super) address: ListenAddr,
    pub(super) backlog: u32,
    /// It keeps the port from other programs.
    pub(super) socket: Arc<Untrusted<Socket>>,
}

pub(super) struct Session {
    pub(super) socket: Untrusted<ControlSocket>,
    /// It has just connected, as root or the daemon's owner.
    pub(super) may_take_over: bool,
    /// Who attached. A child has its parent's, whatever user it becomes.
    pub(super) user: Uid,
    pub(super) process: u32,
    /// By the process's own numbers.
    pub(super) listeners: BTreeMap<u32, Registration>,
    /// The workers to which it has a channel.
    pub(super) channels: Vec<u16>,
    pub(super) forks: u32,
    /// Each ancestor's session, with the number of its fork that led here.
    pub(super) ancestors: Vec<(u32, u32)>,
    /// The inherited streams that it has closed.
    pub(super) released: HashSet<StreamId>,
    /// Another process has begun to take its ports, and it is to be told by then.
    pub(super) replaced_by: Option<Instant>,
}

impl Session {
    pub(super) fn new(socket: ControlSocket, user: Uid, process: u32) -> Self {
        Self {
            socket: Untrusted::new(socket),
            may_take_over: false,
            user,
            process,
            listeners: BTreeMap::new(),
            channels: Vec::new(),
            forks: 0,
            ancestors: Vec::new(),
            released: HashSet::new(),
            replaced_by: None,
        }
    }

    pub(super) fn descends_from(&self, session: u32) -> bool {
        self.ancestors.iter().any(|(other, _)| *other == session)
    }

    fn holds(&self, stream: StreamId, forks: &Range<u32>) -> bool {
        let mut ancestors = self.ancestors.iter();
        ancestors.any(|(session, fork)| *session == stream.session && forks.contains(fork))
            && !self.released.contains(&stream)
    }
}

pub(super) struct Sessions {
    pub(super) all: BTreeMap<u32, Session>,
    pub(super) stack: Stack,
    pub(super) access: Access,
    pub(super) limits: ChannelLimits,
    /// Has each session's socket, with the session's number as its token.
    pub(super) poller: Epoll,
    pub(super) daemon: u64,
    pub(super) namespace: u64,
    /// This daemon has been replaced, and opens no more ports.
    pub(super) has_moved: bool,
    /// How many registrations each open port has.
    pub(super) ports: HashMap<ListenAddr, usize>,
    /// Streams that only children hold, with the forks that made those.
    pub(super) parked: HashMap<StreamId, Range<u32>>,
    pub(super) last_number: u32,
}

impl Sessions {
    pub(super) fn workers(&self) -> Range<u16> {
        0..self.stack.cpus().len() as u16
    }

    /// Runs `code` between two turns of a worker, and waits for it.
    pub(super) fn on_worker<R: Send + 'static>(
        &self,
        worker: u16,
        code: impl FnOnce(&mut Datapath, &mut DaemonWorker) -> io::Result<R> + Send + 'static,
    ) -> io::Result<R> {
        self.stack.run_on(worker.into(), move |datapath, api| {
            code(
                datapath,
                DaemonWorker::of(api).ok_or(ErrorKind::Unsupported)?,
            )
        })?
    }

    /// As [`on_worker`](Self::on_worker), without waiting. A worker keeps the order of both.
    pub(super) fn tell_worker(
        &self,
        worker: u16,
        code: impl FnOnce(&mut Datapath, &mut DaemonWorker) + Send + 'static,
    ) {
        self.stack.submit(worker.into(), move |datapath, api| {
            if let Some(worker) = DaemonWorker::of(api) {
                code(datapath, worker);
            }
        });
    }

    pub(super) fn get(&mut self, number: u32) -> io::Result<&mut Session> {
        (self.all.get_mut(&number)).ok_or_else(|| ErrorKind::NotFound.into())
    }

    /// Returns the session's number and its welcome.
    pub(super) fn add(&mut self, mut session: Session) -> io::Result<(u32, Reply)> {
        let same_user = self.all.values().filter(|other| other.user == session.user);
        if same_user.count() >= MOST_SESSIONS_OF_USER {
            let message = format!(
                "user {} has {MOST_SESSIONS_OF_USER} processes attached, which is the limit: end some",
                session.user
            );
            return Err(io::Error::new(ErrorKind::QuotaExceeded, message));
        }
        let number = loop {
            self.last_number = self.last_number.wrapping_add(1);
            let is_taken = |(number, other): (&u32, &Session)| {
                *number == self.last_number || other.descends_from(self.last_number)
            };
            if !self.all.iter().any(is_taken) {
                break self.last_number;
            }
        };
        setsockopt(&session.socket, PassCred, &true)?;
        allow_descriptors(&session.socket, true);
        let event = EpollEvent::new(EpollFlags::EPOLLIN, number.into());
        self.poller.add(&session.socket, event)?;
        let listeners = std::mem::take(&mut session.listeners);
        self.all.insert(number, session);
        for (listener, registration) in listeners {
            if let Err(error) = self.register(number, listener, registration, false) {
                tracing::debug!(%error, "a port is left to the kernel");
            }
        }
        let welcome = Reply::Welcome {
            daemon: self.daemon,
            session: number,
            workers: self.workers().end,
        };
        Ok((number, welcome))
    }

    /// Returns the child's welcome and its end of its connection.
    pub(super) fn fork(&mut self, number: u32, inherits: bool) -> io::Result<(Reply, OwnedFd)> {
        let has_room = self.has_room_for_released(self.all[&number].released.len());
        let parent = self.get(number)?;
        let fork = parent.forks;
        parent.forks = fork.saturating_add(inherits.into());
        let (ours, theirs) = ControlSocket::pair()?;
        let mut child = Session::new(ours, parent.user, parent.process);
        if inherits {
            child.listeners = parent.listeners.clone();
            let older = parent.ancestors.iter().take(MOST_ANCESTORS);
            child.ancestors = [(number, fork)].iter().chain(older).copied().collect();
            if has_room {
                child.released = parent.released.clone();
            }
        }
        let (child, welcome) = self.add(child)?;
        if !inherits {
            self.get(child)?.socket.send(&welcome, &[])?;
        }
        Ok((welcome, theirs.into()))
    }

    /// Ends a session as the end of its process would end its sockets.
    pub(super) fn remove(&mut self, number: u32) {
        let Some(session) = self.all.remove(&number) else {
            return;
        };
        // A copy of the socket would keep it in the set.
        let _ = self.poller.delete(session.socket.as_fd());
        let has_children = self.all.values().any(|other| other.descends_from(number));
        let forks = if has_children { session.forks } else { 0 };
        for worker in &session.channels {
            self.tell_worker(*worker, move |datapath, worker| {
                worker.remove_session(datapath, number, forks);
            });
        }
        for registration in session.listeners.values() {
            self.leave_port(registration.address);
        }
        let parked = self.parked.keys().copied();
        for stream in Vec::from_iter(parked.filter(|it| session.descends_from(it.session))) {
            self.finish_unless_held(stream);
        }
    }

    /// `is_ready` says whether the process can take offers before it has said what it wants.
    pub(super) fn register(
        &mut self,
        number: u32,
        listener: u32,
        registration: Registration,
        is_ready: bool,
    ) -> io::Result<()> {
        // Clients that wait for one process must not use up the stack's connections.
        let backlog = (registration.backlog).min(self.limits.connections.div_ceil(2));
        let address = registration.address;
        let listeners = &self.get(number)?.listeners;
        if listeners.len() >= MOST_LISTENERS || listeners.contains_key(&listener) {
            let message = format!("a process may have {MOST_LISTENERS} listeners");
            return Err(io::Error::new(ErrorKind::QuotaExceeded, message));
        }
        let users = self.ports.entry(address).or_default();
        *users += 1;
        if *users == 1 {
            let open = |worker| {
                self.on_worker(worker, move |datapath, worker| {
                    worker.ports.open(datapath, address, backlog)
                })
            };
            let opened = match self.stack.is_current() {
                true => self.workers().try_for_each(open),
                false => Err(io::Error::new(
                    ErrorKind::NotConnected,
                    "the daemon is stopping",
                )),
            };
            opened.inspect_err(|_| self.leave_port(address))?;
        }
        self.get(number)?.listeners.insert(listener, registration);
        // The process may say what it wants as soon as it has our reply.
        self.all[&number].channels.iter().try_for_each(|worker| {
            self.on_worker(*worker, move |_, worker| {
                let channel = worker.channel_of(number).ok_or(ErrorKind::NotFound)?;
                worker.ports.join(address, (channel, listener), is_ready);
                Ok(())
            })
        })
    }

    /// Fails if the session's user may have no more listening sockets.
    pub(super) fn check_room_for_socket(&mut self, number: u32) -> io::Result<()> {
        let user = self.get(number)?.user;
        let sessions = self.all.values().filter(|it| it.user == user);
        let listeners = sessions.flat_map(|it| it.listeners.values());
        let sockets =
            || HashSet::<_>::from_iter(listeners.clone().map(|it| Arc::as_ptr(&it.socket)));
        if listeners.clone().count() < MOST_LISTENERS || sockets().len() < MOST_LISTENERS {
            return Ok(());
        }
        let message = format!("user {user} has {MOST_LISTENERS} listeners, which is the limit");
        Err(io::Error::new(ErrorKind::QuotaExceeded, message))
    }

    pub(super) fn unregister(&mut self, number: u32, listener: u32) {
        let session = self.all.get_mut(&number);
        let Some(registration) = session.and_then(|it| it.listeners.remove(&listener)) else {
            return;
        };
        for worker in &self.all[&number].channels {
            self.tell_worker(*worker, move |datapath, worker| {
                let id = worker.channel_of(number).map(|channel| (channel, listener));
                (worker.ports).leave(datapath, &mut worker.channels, |member| Some(member) == id);
            });
        }
        self.leave_port(registration.address);
    }

    /// The port is closed before its kernel socket, so that its next owner gets all its clients.
    fn leave_port(&mut self, address: ListenAddr) {
        let users = self.ports.entry(address).or_insert(1);
        *users -= 1;
        if *users == 0 {
            self.ports.remove(&address);
            for worker in self.workers() {
                // A worker that has ended has no ports.
                let _ = self.on_worker(worker, move |datapath, worker| {
                    worker.ports.close(datapath, address);
                    Ok(())
                });
            }
        }
    }

    /// A process can make its socket stop listening or leave the interface, after which any program can have the port.
    pub(super) fn drop_dead_listeners(&mut self) {
        let (mut dead, mut checked) = (Vec::new(), HashMap::new());
        for (number, session) in &self.all {
            for (
                listener,
                Registration {
                    address, socket, ..
                },
            ) in &session.listeners
            {
                let is_alive = *checked
                    .entry(Arc::as_ptr(socket))
                    .or_insert_with(|| still_listens(socket, *address, self.stack.zone()));
                dead.extend((!is_alive).then_some((*number, *listener)));
            }
        }
        for (number, listener) in dead {
            self.unregister(number, listener);
        }
    }

    fn has_room_for_released(&self, more: usize) -> bool {
        self.all.values().map(|it| it.released.len()).sum::<usize>() + more <= MOST_RELEASED
    }

    /// A child has closed an inherited stream.
    pub(super) fn release(&mut self, number: u32, stream: StreamId) {
        if self.has_room_for_released(1)
            && let Some(session) = self.all.get_mut(&number)
            && session.descends_from(stream.session)
        {
            session.released.insert(stream);
            self.finish_unless_held(stream);
        }
    }

    pub(super) fn finish_unless_held(&mut self, stream: StreamId) {
        let Some(forks) = self.parked.get(&stream) else {
            return;
        };
        if !self.all.values().any(|it| it.holds(stream, forks)) {
            self.parked.remove(&stream);
            self.tell_worker(stream.worker, move |datapath, worker| {
                if let Some((place, _)) = worker.find(datapath, stream) {
                    worker.channels.finish(datapath, place);
                }
            });
        }
    }
}
