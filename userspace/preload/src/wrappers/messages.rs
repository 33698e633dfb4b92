//! `sendmsg` and `recvmsg`, which also pass descriptors between processes.

use std::ffi::{c_int, c_uint};

use libc::{iovec, mmsghdr, msghdr, timespec};

use super::transfer::{receive, transmit};
use super::{finish, list, note, share};
use crate::outcome::{Outcome, fail};
use crate::table::{find, has};

unsafe fn pieces<'a>(message: *const msghdr) -> Outcome<&'a [iovec]> {
    // SAFETY: the message is the program's.
    unsafe {
        match message.as_ref() {
            None => fail(libc::EFAULT),
            Some(it) if it.msg_iovlen > libc::UIO_MAXIOV as usize => fail(libc::EMSGSIZE),
            Some(it) => list(it.msg_iov, it.msg_iovlen).map(|pieces| &*pieces),
        }
    }
}

unsafe fn has_control(message: *const msghdr) -> bool {
    // SAFETY: the message is the program's.
    unsafe { message.as_ref() }.is_some_and(|it| it.msg_controllen > 0 && !it.msg_control.is_null())
}

unsafe fn for_each_descriptor(message: *const msghdr, mut visit: impl FnMut(c_int)) {
    // SAFETY: the message is the program's, and we read only within its control buffer.
    unsafe {
        if !has_control(message) {
            return;
        }
        let end = (*message).msg_control.addr() + (*message).msg_controllen;
        let mut next = libc::CMSG_FIRSTHDR(message);
        while !next.is_null() {
            let (header, data) = (next.read_unaligned(), libc::CMSG_DATA(next));
            if (header.cmsg_level, header.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
                let len = end.min(next.addr().saturating_add(header.cmsg_len));
                for index in 0..len.saturating_sub(data.addr()) / size_of::<c_int>() {
                    visit(data.cast::<c_int>().add(index).read_unaligned());
                }
            }
            next = libc::CMSG_NXTHDR(message, next);
        }
    }
}

fn on_received(fd: c_int) {
    note(|call| {
        call.on_close(fd);
        call.adopt_received(fd);
    });
}

wrap! { real;
    fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize
    where has(fd) || has_control(message) => {
        let outcome = match find(fd) {
            Some(_) => pieces(message).and_then(|pieces| receive(fd, pieces, flags)),
            None => Err(crate::outcome::Stop::Kernel),
        };
        if let (Ok(_), Some(message)) = (outcome, message.as_mut()) {
            (message.msg_controllen, message.msg_flags) = (0, flags & libc::MSG_CMSG_CLOEXEC);
            message.msg_namelen *= u32::from(message.msg_name.is_null());
        }
        finish(outcome, || {
            let result = real();
            if result >= 0 {
                for_each_descriptor(message, on_received);
            }
            result
        })
    };

    fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize
    where find(fd).is_some() || has_control(message) => {
        if has_control(message) {
            share(fd);
            for_each_descriptor(message, share);
            return real();
        }
        finish(pieces(message).and_then(|pieces| transmit(fd, pieces, flags)), real)
    };

    fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int
    where true => {
        share(fd);
        for message in list(messages, count.min(1024) as usize).into_iter().flatten() {
            for_each_descriptor(&message.msg_hdr, share);
        }
        real()
    };

    fn recvmmsg(
        fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, limit: *mut timespec
    ) -> c_int
    where true => {
        share(fd);
        let result = real();
        for message in list(messages, result.max(0) as usize).into_iter().flatten() {
            for_each_descriptor(&message.msg_hdr, on_received);
        }
        result
    };
}
