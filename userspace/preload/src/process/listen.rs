//! Listeners, whose connections come from both the daemon and the kernel.

use std::ffi::c_int;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use libc::{AF_INET, AF_INET6, SOCK_CLOEXEC, SOCK_NONBLOCK, SOL_SOCKET, sockaddr, socklen_t};
use shunt_ipc::channel::Interest;
use shunt_ipc::client::Listener;

use super::Process;
use super::call::Call;
use super::descriptors::{control, is_nonblocking};
use super::readiness::READER;
use super::sleep::{Timeout, kernel_poll, poll_entry};
use super::socket::{Connection, Kind, Listening, Watch};
use crate::address;
use crate::options::{Options, is_in_same_network, number_of_kernel};
use crate::outcome::{Outcome, Stop, check, fail};
use crate::table::{self, Id};

/// One call in this many asks the kernel first, so that local clients are served under any load.
const KERNELS_TURN: u8 = 16;
const UNREGISTERED: Kind = Kind::Listening(Listening {
    offers: None,
    accepts: 0,
    is_served: false,
});

/// For a listening socket, Linux reports the backlog as `tcpi_sacked`.
fn backlog_of(fd: c_int) -> u32 {
    let (mut info, mut len) = ([0u32; 8], 32);
    let (level, name) = (libc::IPPROTO_TCP, libc::TCP_INFO);
    // SAFETY: the buffer has the length that we state.
    unsafe { libc::getsockopt(fd, level, name, info.as_mut_ptr().cast(), &mut len) };
    info[7].saturating_add(1)
}

fn is_readable(fd: c_int) -> bool {
    let entry = poll_entry(fd, libc::POLLIN);
    kernel_poll(&mut [entry], Some(Duration::ZERO), None) == Ok(1)
}

/// `None` if no connection waits in the kernel.
fn accept_from_kernel(fd: c_int, accept: impl Fn() -> c_int) -> Option<Outcome<c_int>> {
    if !is_readable(fd) {
        return None;
    } else if is_nonblocking(fd) {
        return Some(check(accept()));
    }
    // If another process took the connection first, we would block and miss the daemon's offers.
    // SAFETY: no pointer is passed.
    let lock = |command| unsafe { libc::lockf(fd, command, 0) };
    lock(libc::F_LOCK);
    let outcome = is_readable(fd).then(|| check(accept()));
    lock(libc::F_ULOCK);
    outcome
}

impl Process {
    /// Follows a descriptor that was made elsewhere, if it is a TCP listener.
    pub fn adopt(&mut self, fd: c_int) -> Option<Id> {
        let number = |name| number_of_kernel(fd, (SOL_SOCKET, name));
        number(libc::SO_ACCEPTCONN).filter(|listens| *listens != 0 && table::can_hold(fd))?;
        number(libc::SO_PROTOCOL).filter(|protocol| *protocol == libc::IPPROTO_TCP)?;
        let family = number(libc::SO_DOMAIN).filter(|it| [AF_INET, AF_INET6].contains(it))?;
        let placeholder = self.placeholder(family).ok()?;
        if !is_in_same_network(fd, placeholder) {
            return None;
        }
        let options = Options::of_socket(fd, placeholder);
        Some(self.add(fd, UNREGISTERED, family, options))
    }

    /// The sender may close its copy before we first accept, as HAProxy's old worker does in a
    /// reload. The daemon would then close the port.
    pub fn adopt_received(&mut self, fd: c_int) {
        if let Some(id) = self.adopt(fd) {
            self.offers(id);
        }
    }

    /// The kernel's `listen` has succeeded.
    pub fn on_listen(&mut self, fd: c_int) {
        let Some(id) = table::find(fd).or_else(|| self.adopt(fd)) else {
            return;
        };
        if matches!(&self.sockets[id].kind, Kind::Unconnected(it) if !it.needs_kernel) {
            self.sockets[id].kind = UNREGISTERED;
        }
        self.offers(id);
        self.update_interest(id);
    }

    /// Registers a listener with the daemon if that has not been done. If it fails, the listener
    /// stays on the kernel.
    #[inline]
    pub(super) fn offers(&mut self, id: Id) -> Option<&Listener<Watch>> {
        if matches!(&self.sockets[id].kind, Kind::Listening(it) if it.offers.is_none()) {
            self.register_listener(id);
        }
        match &self.sockets[id].kind {
            Kind::Listening(listening) => listening.offers.as_deref(),
            _ => None,
        }
    }

    #[cold]
    fn register_listener(&mut self, id: Id) {
        let (fd, family) = (self.sockets[id].descriptors[0], self.sockets[id].family);
        // SAFETY: the descriptor cannot be closed while we hold the lock.
        let socket = unsafe { BorrowedFd::borrow_raw(fd) };
        let client = self.placeholder(family).ok().and_then(|_| self.attach());
        let offers = client.and_then(|client| client.listen(socket, backlog_of(fd)).ok());
        self.rearm();
        let Some(offers) = offers else {
            // This cannot fail for a listener.
            let _ = self.fall_back(id);
            return;
        };
        offers.observer().report_as(id);
        if let Kind::Listening(listening) = &mut self.sockets[id].kind {
            listening.offers = Some(offers);
        }
    }

    fn want(&mut self, id: Id, interest: Interest) {
        self.offers(id);
        if let Kind::Listening(listening) = &mut self.sockets[id].kind {
            listening.is_served |= interest != Interest::None;
        }
        if let (Some(client), Some(offers)) = (self.attachment.client, self.offers(id)) {
            client.want(offers, interest);
            self.rearm();
        }
    }

    fn is_in_a_set(&self, id: Id) -> bool {
        (self.sockets[id].registrations.iter()).any(|it| it.events & libc::EPOLLIN as u32 != 0)
    }

    /// Tells the daemon whether a listener is in an epoll set.
    pub(super) fn update_interest(&mut self, id: Id) {
        match self.is_in_a_set(id) {
            true => self.want(id, Interest::All),
            false if self.sockets[id].waiters.is_empty() => self.want(id, Interest::None),
            false => self.want(id, Interest::One),
        }
    }

    /// A thread is about to wait for the socket, which may be a listener.
    pub(super) fn want_one(&mut self, id: Id) {
        match self.is_in_a_set(id) {
            true => self.want(id, Interest::All),
            false => self.want(id, Interest::One),
        }
    }

    fn accept_from_daemon(&mut self, id: Id, flags: c_int) -> Outcome<Option<Id>> {
        let (family, options) = (self.sockets[id].family, self.sockets[id].options);
        let copy = match flags & SOCK_CLOEXEC {
            0 => libc::F_DUPFD,
            _ => libc::F_DUPFD_CLOEXEC,
        };
        // First, so that the connection stays queued if there are too many open files.
        let fd = control(self.placeholder(family)?, copy, 0)?;
        let Some(stream) = self.offers(id).and_then(Listener::accept) else {
            // SAFETY: the descriptor is ours.
            unsafe { libc::close(fd) };
            return Ok(None);
        };
        let kind = Kind::Connected(Connection {
            stream,
            is_nonblocking: flags & SOCK_NONBLOCK != 0,
            is_read_shut: false,
            is_connecting: false,
        });
        let id = self.add(fd, kind, family, options);
        self.sockets[id]
            .connection()?
            .stream
            .observer()
            .report_as(id);
        if options.matter_to_stream() {
            self.send_options(id, &Options::default())?;
        }
        Ok(Some(id))
    }
}

impl Call {
    /// # Safety
    /// As for `accept4`.
    pub unsafe fn accept(
        &mut self,
        id: Id,
        (peer, len): (*mut sockaddr, *mut socklen_t),
        flags: c_int,
    ) -> Outcome<c_int> {
        // SAFETY: the caller's promise.
        let is_valid = peer.is_null() || unsafe { len.as_ref() }.is_some_and(|it| *it < 1 << 31);
        if flags & !(SOCK_CLOEXEC | SOCK_NONBLOCK) != 0 || !is_valid {
            return Err(Stop::Kernel);
        }
        let mut timeout = Timeout::new(self.sockets[id].options.timeout(false));
        loop {
            let fd = self.sockets[id].descriptors[0];
            let has_offer = self.offers(id).ok_or(Stop::Kernel)?.is_ready() || {
                self.refresh();
                self.offers(id).is_some_and(Listener::is_ready)
            };
            let Kind::Listening(listening) = &mut self.sockets[id].kind else {
                return Err(Stop::Kernel);
            };
            listening.is_served = true;
            listening.accepts = (listening.accepts + 1) % KERNELS_TURN;
            // SAFETY: the caller's promise.
            let accept = || unsafe { libc::accept4(fd, peer, len, flags) };
            if (!has_offer || listening.accepts == 0)
                && let Some(outcome) = accept_from_kernel(fd, accept)
                && outcome != fail(libc::EAGAIN)
            {
                return outcome.inspect(|new| self.on_close(*new));
            }
            if has_offer && let Some(new) = self.accept_from_daemon(id, flags)? {
                let socket = &mut self.sockets[new];
                let (fd, from) = (
                    socket.descriptors[0],
                    socket.connection()?.stream.peer_addr(),
                );
                if !peer.is_null() {
                    // SAFETY: the caller's promise.
                    unsafe { address::write(address::in_family(from, socket.family), peer, len) }?;
                }
                self.check_number(new, fd);
                return Ok(fd);
            } else if is_nonblocking(fd) {
                return fail(libc::EAGAIN);
            }
            self.want_one(id);
            self.block((id, READER), fd, &mut timeout)?;
        }
    }
}
