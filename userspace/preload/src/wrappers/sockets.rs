//! Making, connecting and describing sockets.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{AF_INET, AF_INET6, sockaddr, socklen_t};
use shunt_ipc::control::{RELAY_ADDRESS, relayed_addresses};

use super::{finish, list, note, on_socket};
use crate::address;
use crate::outcome::{Stop, check};
use crate::process::{Call, Value};
use crate::signals::cancellation_point;
use crate::table::has;

fn is_tcp(family: c_int, kind: c_int, protocol: c_int) -> bool {
    [AF_INET, AF_INET6].contains(&family)
        && kind & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) == libc::SOCK_STREAM
        && [0, libc::IPPROTO_TCP].contains(&protocol)
}

/// `getsockname` or `getpeername`. A relayed connection may have come from another process.
unsafe fn name(
    fd: c_int,
    of_peer: bool,
    (into, len): (*mut sockaddr, *mut socklen_t),
    real: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the buffers are the program's, and the kernel has just accepted the descriptor.
    unsafe {
        let known = on_socket(fd, |call, id| call.address(id, of_peer));
        let outcome = known.and_then(|address| address::write(address, into, len));
        finish(outcome.map(|()| 0), || {
            let (size, result) = (len.as_ref().map_or(0, |len| *len), real());
            let given = (result == 0).then(|| address::read(into, size.min(*len)));
            if given.flatten().is_some_and(|it| it.ip() == RELAY_ADDRESS) {
                let _ = Call::run(|_| {
                    let pair = relayed_addresses(BorrowedFd::borrow_raw(fd)).ok_or(Stop::Kernel)?;
                    *len = size;
                    address::write(if of_peer { pair.1 } else { pair.0 }, into, len)
                });
            }
            result
        })
    }
}

wrap! { real;
    fn socket(family: c_int, kind: c_int, protocol: c_int) -> c_int
    where is_tcp(family, kind, protocol) => {
        let fd = real();
        note(|call| call.on_tcp_socket(fd, family));
        fd
    };

    fn bind(fd: c_int, address: *const sockaddr, len: socklen_t) -> c_int
    where has(fd) => finish(on_socket(fd, |call, id| call.before_bind(id)), real);

    fn listen(fd: c_int, backlog: c_int) -> c_int
    where true => finish(on_socket(fd, |call, id| call.refuse_stream(id)), || {
        let result = real();
        if result == 0 {
            note(|call| call.on_listen(fd));
        }
        result
    });

    fn accept(fd: c_int, peer: *mut sockaddr, len: *mut socklen_t) -> c_int
    where has(fd) => accept4(fd, peer, len, 0);

    fn accept4(fd: c_int, peer: *mut sockaddr, len: *mut socklen_t, flags: c_int) -> c_int
    where has(fd) && !crate::signals::is_inside() => {
        cancellation_point();
        finish(on_socket(fd, |call, id| call.accept(id, (peer, len), flags)), real)
    };

    fn connect(fd: c_int, peer: *const sockaddr, len: socklen_t) -> c_int
    where has(fd) => {
        let (family, peer) = (address::family(peer, len), address::read(peer, len));
        finish(on_socket(fd, |call, id| call.connect(id, family, peer).map(|()| 0)), real)
    };

    fn shutdown(fd: c_int, how: c_int) -> c_int
    where has(fd) => finish(on_socket(fd, |call, id| call.shutdown(id, how).map(|()| 0)), real);

    fn getsockname(fd: c_int, into: *mut sockaddr, len: *mut socklen_t) -> c_int
    where true => name(fd, false, (into, len), real);

    fn getpeername(fd: c_int, into: *mut sockaddr, len: *mut socklen_t) -> c_int
    where true => name(fd, true, (into, len), real);

    fn setsockopt(
        fd: c_int, level: c_int, name: c_int, value: *const c_void, len: socklen_t
    ) -> c_int
    where has(fd) && len.cast_signed() >= 0 => {
        let outcome = on_socket(fd, |call, id| {
            call.set_option(id, (level, name), list(value.cast(), len as usize)?, real)
        });
        finish(outcome.map(|()| 0), real)
    };

    fn getsockopt(
        fd: c_int, level: c_int, name: c_int, into: *mut c_void, len: *mut socklen_t
    ) -> c_int
    where has(fd) => {
        let outcome = on_socket(fd, |call, id| match call.option(id, (level, name))? {
            Value::Bytes(bytes) => address::copy_out(&bytes, into.cast(), len).map(|()| 0),
            Value::SameAs(it) => check(libc::getsockopt(it.as_raw_fd(), level, name, into, len)),
        });
        finish(outcome, real)
    };
}
