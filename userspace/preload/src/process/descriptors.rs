//! Following the program's descriptors as they are made, copied and closed.

use std::ffi::c_int;
use std::os::fd::AsRawFd;

use libc::AF_INET6;

use super::Process;
use super::socket::{EpollSet, Kind, Socket, Unconnected};
use crate::options::{Options, new_tcp_socket};
use crate::outcome::{Outcome, Stop, check, fail};
use crate::table::{self, Id};

/// For the commands of `fcntl` that take a number or nothing.
pub fn control(fd: c_int, command: c_int, argument: c_int) -> Outcome<c_int> {
    // SAFETY: no pointer is passed.
    check(unsafe { libc::fcntl(fd, command, argument) })
}

pub fn is_nonblocking(fd: c_int) -> bool {
    control(fd, libc::F_GETFL, 0).is_ok_and(|flags| flags & libc::O_NONBLOCK != 0)
}

pub fn survives_exec(fd: c_int) -> bool {
    control(fd, libc::F_GETFD, 0) == Ok(0)
}

impl Process {
    #[inline]
    pub fn find(&self, fd: c_int) -> Outcome<Id> {
        table::find(fd).ok_or(Stop::Kernel)
    }

    pub(super) fn add(&mut self, fd: c_int, kind: Kind, family: c_int, options: Options) -> Id {
        // The number's last socket may have been closed by a means that we do not see.
        self.on_close(fd);
        let id = self.sockets.insert(Socket {
            kind,
            family,
            options,
            descriptors: vec![fd],
            registrations: Vec::new(),
            waiters: Vec::new(),
        });
        table::set(fd, id);
        id
    }

    pub fn on_tcp_socket(&mut self, fd: c_int, family: c_int) {
        let kind = Kind::Unconnected(Unconnected {
            forks: self.forks,
            ..Unconnected::default()
        });
        if table::can_hold(fd) {
            self.add(fd, kind, family, Options::default());
        }
    }

    pub fn on_epoll_set(&mut self, fd: c_int) -> Outcome<Id> {
        let kind = Kind::Epoll(EpollSet {
            generation: self.generation,
            ..EpollSet::default()
        });
        let id = table::can_hold(fd).then(|| self.add(fd, kind, 0, Options::default()));
        id.ok_or(Stop::Kernel)
    }

    pub fn before_bind(&mut self, id: Id) -> Outcome<c_int> {
        if let Kind::Unconnected(unconnected) = &mut self.sockets[id].kind {
            unconnected.connects_in_kernel = true;
        }
        self.refuse_stream(id)
    }

    /// For `bind` and `listen`, which would succeed on a placeholder.
    pub fn refuse_stream(&mut self, id: Id) -> Outcome<c_int> {
        (self.sockets[id].connection()).and(fail(libc::EINVAL))
    }

    /// `copy` is the call that makes the new descriptor, whose number may be `onto`.
    pub fn duplicate(
        &mut self,
        fd: c_int,
        onto: Option<c_int>,
        copy: impl FnOnce() -> c_int,
    ) -> Outcome<c_int> {
        if table::is_private(fd) {
            return fail(libc::EBADF);
        } else if onto.is_some_and(table::is_private) {
            return fail(libc::EBUSY);
        }
        let new = check(copy())?;
        if new != fd {
            self.on_close(new);
            if let Some(id) = table::find(fd) {
                self.sockets[id].descriptors.push(new);
                table::set(new, id);
                self.check_number(id, new);
            }
        }
        Ok(new)
    }

    /// stdio reads and writes the first three descriptors by calls that we do not see.
    pub(super) fn check_number(&mut self, id: Id, fd: c_int) {
        if self.sockets[id].is_stream() && (fd <= libc::STDERR_FILENO || !table::can_hold(fd)) {
            // If this fails, the calls that we do see still work.
            let _ = self.relay(id);
        }
    }

    /// Call before the kernel can give the number to another file.
    pub fn on_close(&mut self, fd: c_int) {
        let id = table::find(fd);
        table::clear(fd);
        if let Some(id) = id {
            self.sockets[id].descriptors.retain(|other| *other != fd);
            if self.sockets[id].descriptors.is_empty() {
                self.forget(id, Stop::Failed(libc::EBADF));
            }
        }
    }

    /// `close` is called for each part of the range that has none of the library's descriptors.
    pub fn close_range(
        &mut self,
        mut first: u32,
        last: u32,
        mut close: impl FnMut(u32, u32) -> c_int,
    ) -> Outcome<c_int> {
        // This tries the call, so that nothing is forgotten if the kernel refuses it.
        check(close(u32::MAX, u32::MAX))?;
        for fd in table::between(first, last).filter(|fd| !table::is_private(*fd)) {
            self.on_close(fd);
        }
        for private in table::between(first, last).map(c_int::cast_unsigned) {
            if first < private {
                check(close(first, private - 1))?;
            }
            first = private + 1;
        }
        check(if first <= last { close(first, last) } else { 0 })
    }

    /// Leaves the socket's descriptors to the kernel. Calls that wait on it end with `loss`.
    pub(super) fn forget(&mut self, id: Id, loss: Stop) {
        self.leave_daemon(id);
        while let Some(last) = self.sockets[id].registrations.len().checked_sub(1) {
            self.unregister(id, last);
        }
        if self.sockets[id].epoll().is_ok_and(|set| set.members > 0) {
            for member in self.members_of(id) {
                self.sockets[member].registrations.retain(|it| it.set != id);
                self.update_interest(member);
            }
        }
        let socket = &self.sockets[id];
        socket.descriptors.iter().for_each(|fd| table::clear(*fd));
        for &(sleeper, _) in &socket.waiters {
            self.sleepers.wake_for_loss(sleeper, loss);
        }
        self.sockets.remove(id);
    }

    /// Does what dropping the socket's stream or listener would not.
    pub(super) fn leave_daemon(&mut self, id: Id) {
        match (&self.sockets[id].kind, self.attachment.client) {
            (Kind::Connected(it), Some(client)) if it.stream.is_inherited() => {
                client.release(&it.stream);
            }
            (Kind::Listening(listening), Some(client)) => {
                listening.offers.as_ref().inspect(|it| client.unlisten(it));
                self.rearm();
            }
            _ => {}
        }
    }

    /// A socket of the family on which nothing has been done.
    pub(super) fn placeholder(&mut self, family: c_int) -> Outcome<c_int> {
        let kept = &mut self.placeholders[usize::from(family == AF_INET6)];
        let socket = match kept {
            Some(socket) => socket,
            None => kept.insert(table::make_private(new_tcp_socket(family)?)),
        };
        Ok(socket.as_raw_fd())
    }
}
