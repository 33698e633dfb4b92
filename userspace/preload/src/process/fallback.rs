//! Handing a socket to the kernel, for a use that the library cannot serve.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use shunt_ipc::control::leave_to_kernel;

use super::Process;
use super::descriptors::{control, survives_exec};
use super::socket::{Kind, Unconnected};
use crate::outcome::{Outcome, Stop, fail};
use crate::table::Id;

impl Process {
    /// From now on the kernel can do any call on the socket.
    pub fn fall_back(&mut self, id: Id) -> Outcome<()> {
        match self.sockets[id].kind {
            Kind::Connected(_) => return self.relay(id),
            Kind::Epoll(_) => return Ok(()),
            Kind::Listening(ref listening) => {
                // A supervisor that only keeps the socket would leave the daemon's offers waiting.
                if !listening.is_served {
                    // SAFETY: the descriptor cannot be closed while we hold the lock.
                    let socket = unsafe { BorrowedFd::borrow_raw(self.sockets[id].descriptors[0]) };
                    leave_to_kernel(&socket);
                }
                self.leave_daemon(id);
            }
            Kind::Unconnected(_) => {}
        }
        self.sockets[id].kind = Kind::Unconnected(Unconnected {
            needs_kernel: true,
            ..Unconnected::default()
        });
        for (sleeper, _) in std::mem::take(&mut self.sockets[id].waiters) {
            self.sleepers.wake_for_loss(sleeper, Stop::Kernel);
        }
        Ok(())
    }

    /// As [`fall_back`](Self::fall_back), and ends the call in the kernel.
    pub fn leave_to_kernel<T>(&mut self, id: Id) -> Outcome<T> {
        self.fall_back(id).and(Err(Stop::Kernel))
    }

    /// For a socket that another process or stdio will use. Listeners can be shared as they are.
    pub fn share(&mut self, id: Id) -> Outcome<()> {
        match &mut self.sockets[id].kind {
            Kind::Connected(_) => return self.relay(id),
            Kind::Unconnected(unconnected) => unconnected.connects_in_kernel = true,
            Kind::Listening(_) | Kind::Epoll(_) => {}
        }
        Ok(())
    }

    /// For a process that will use its sockets by a means that we do not see.
    pub fn fall_back_entirely(&mut self) {
        self.attachment.is_stopped = true;
        for id in self.sockets.ids(|_| true) {
            // A stream that cannot be relayed has lost its daemon, and has ended.
            let _ = self.fall_back(id);
        }
    }

    /// Has the daemon carry a stream to a kernel socket, which takes the stream's place.
    #[cold]
    pub(super) fn relay(&mut self, id: Id) -> Outcome<()> {
        let client = self.attachment.client.ok_or(Stop::Kernel)?;
        let socket = client.relay(&self.sockets[id].connection()?.stream);
        self.rearm();
        let Ok(socket) = socket else {
            return fail(libc::ECONNABORTED);
        };
        self.replace_placeholder(id, &socket)?;
        self.forget(id, Stop::Kernel);
        Ok(())
    }

    /// Puts `new` behind each of a stream's descriptors, with the stream's settings and epoll sets.
    pub(super) fn replace_placeholder(&mut self, id: Id, new: &OwnedFd) -> Outcome<()> {
        let (socket, new) = (&mut self.sockets[id], new.as_raw_fd());
        let connection = socket.connection()?;
        if connection.is_nonblocking {
            control(new, libc::F_SETFL, libc::O_NONBLOCK)?;
        }
        if connection.is_read_shut {
            // SAFETY: no pointer is passed.
            unsafe { libc::shutdown(new, libc::SHUT_RD) };
        }
        socket.options.apply_to(new);
        for &fd in &socket.descriptors {
            let flags = libc::O_CLOEXEC * c_int::from(!survives_exec(fd));
            // SAFETY: the descriptor that this closes is the stream's placeholder.
            unsafe { libc::dup3(new, fd, flags) };
        }
        self.tell_kernel_sets(id, libc::EPOLL_CTL_ADD);
        Ok(())
    }
}
