//! The thread that answers the control socket. It never waits for a process.

use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::epoll::{EpollEvent, EpollFlags, EpollTimeout};
use nix::unistd::geteuid;
use shunt_ipc::control::{ControlSocket, Reply, Request};
use socket2::Socket;

use super::requests::refusal;
use super::sessions::{Session, Sessions};
use super::takeover::is_open;
use super::worker::{Notice, Notices};
use crate::hot_restart::claim_listener;
use crate::shared::doorbell::WaitSet;
use crate::shared::lifecycle::Phase;
use crate::shared::untrusted::Untrusted;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// In the poller. Every other token is a session's number.
const LISTENER: u64 = u64::MAX;

pub(super) struct ControlThread {
    pub(super) sessions: Sessions,
    /// `None` once the daemon is stopping.
    pub(super) listener: Option<Socket>,
    pub(super) notices: Arc<Notices>,
    /// To the daemon that this one is replacing.
    pub(super) predecessor: Option<ControlSocket>,
}

impl ControlThread {
    pub(super) fn run(mut self) {
        let notices = Arc::clone(&self.notices);
        let mut wait_set = WaitSet::new(&notices.doorbell, [self.sessions.poller.0.as_raw_fd()]);
        let mut next_check = Instant::now();
        loop {
            notices.doorbell.arm();
            if self.sessions.stack.phase() >= Phase::Exiting {
                return;
            }
            let mut ready = [EpollEvent::empty(); 64];
            let count = self.sessions.poller.wait(&mut ready, EpollTimeout::ZERO);
            for token in ready[..count.unwrap_or(0)].iter().map(EpollEvent::data) {
                match u32::try_from(token) {
                    Ok(number) => self.read_request(number),
                    Err(_) => self.accept(),
                }
            }
            std::iter::from_fn(|| notices.queue.pop()).for_each(|notice| self.note(notice));
            let now = Instant::now();
            if now >= next_check {
                next_check = now + CHECK_INTERVAL;
                self.check();
            }
            self.tell_replaced(now);
            if !self.sessions.stack.is_current() {
                self.stop_admitting();
            }
            notices.doorbell.disarm(wait_set.wait(next_check - now));
        }
    }

    fn check(&mut self) {
        self.sessions.drop_dead_listeners();
        self.predecessor.take_if(|old| !is_open(old));
        if let Some(listener) = &self.listener {
            let event = EpollEvent::new(EpollFlags::EPOLLIN, LISTENER);
            // This fails if it is in the set, as it is except after a lack of descriptors.
            let _ = self.sessions.poller.add(listener, event);
        }
    }

    fn accept(&mut self) {
        let Some(listener) = &self.listener else {
            return;
        };
        let socket = match listener.accept() {
            Ok((socket, _)) => Untrusted::new(ControlSocket::from(OwnedFd::from(socket))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(error) => {
                tracing::warn!(%error, "no process can attach: raise the daemon's `ulimit -Hn`");
                let _ = self.sessions.poller.delete(listener);
                return;
            }
        };
        let admitted = self
            .sessions
            .access
            .admit(&socket)
            .and_then(|(user, process)| {
                let copy = socket.as_fd().try_clone_to_owned()?;
                let mut session = Session::new(copy.into(), user, process);
                session.may_take_over = self.sessions.access.is_administrator(user);
                self.sessions.add(session)
            });
        // A process that has gone ends its session in the next round.
        let _ = socket.send(
            &admitted.map_or_else(|error| refusal(&error), |it| it.1),
            &[],
        );
    }

    fn read_request(&mut self, number: u32) {
        let Some(session) = self.sessions.all.get_mut(&number) else {
            return;
        };
        let received = match session.socket.receive_any() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(_) => return self.sessions.remove(number),
            Ok(received) => received,
        };
        let mut descriptors = received.descriptors.into_iter();
        let socket = descriptors.next().map(|it| Untrusted::new(it.into()));
        // Only as a first request: a process can change its user once it has attached, and can
        // have a privileged program write to its socket.
        let may_take_over = std::mem::take(&mut session.may_take_over);
        let outcome = match received.message {
            _ if descriptors.len() > 0 => Err(ErrorKind::InvalidData.into()),
            Ok(Request::TakeOver) if may_take_over => return self.hand_over(number),
            Ok(request) => self
                .sessions
                .answer(number, request, socket, received.sender),
            Err(error) => Err(error),
        };
        descriptors.for_each(|extra| drop(Untrusted::new(extra)));
        if outcome.is_err() {
            self.sessions.remove(number);
        }
    }

    fn hand_over(&mut self, number: u32) {
        let copy =
            (self.sessions.get(number)).and_then(|it| it.socket.as_fd().try_clone_to_owned());
        self.sessions.remove(number);
        let (Ok(successor), Some(listener)) = (copy, &self.listener) else {
            return;
        };
        if let Err(error) = self.sessions.hand_over(&successor.into(), listener) {
            tracing::warn!(%error, "a replacement was called off, so this daemon keeps serving");
            // Processes would not trust the user that this daemon may have become.
            if geteuid() == self.sessions.access.owner {
                let _ = claim_listener(listener);
            }
        }
    }

    fn note(&mut self, notice: Notice) {
        match notice {
            Notice::Parked(stream, forks) => {
                self.sessions.parked.insert(stream, forks);
                self.sessions.finish_unless_held(stream);
            }
            Notice::Violation { session } => {
                if let Some(Session { process, .. }) = self.sessions.all.get(&session) {
                    tracing::warn!(process, "a process broke the protocol, and is detached");
                }
                self.sessions.remove(session);
            }
        }
    }

    fn tell_replaced(&mut self, now: Instant) {
        for session in self.sessions.all.values_mut() {
            if session.replaced_by.take_if(|at| *at <= now).is_some() {
                // A process that has gone needs no telling.
                let _ = session.socket.send(&Reply::Replaced, &[]);
            }
        }
    }

    /// The daemon is stopping, or has been replaced.
    fn stop_admitting(&mut self) {
        let Some(listener) = self.listener.take() else {
            return;
        };
        // The new daemon's copy would keep it in the set.
        let _ = self.sessions.poller.delete(&listener);
        let is_replaced = self.sessions.stack.lifecycle().new_process().is_some();
        if is_replaced && !std::mem::replace(&mut self.sessions.has_moved, true) {
            // With no connection to go by, each process attaches again by itself.
            for session in self.sessions.all.values() {
                let _ = session.socket.send(&Reply::Moved, &[]);
            }
        }
        for worker in self.sessions.workers() {
            (self.sessions).tell_worker(worker, |datapath, _| datapath.holds_drain = false);
        }
    }
}
