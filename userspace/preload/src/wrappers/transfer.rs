//! Reading and writing.

use std::ffi::{c_int, c_void};

use libc::{iovec, off_t, sockaddr, socklen_t};

use super::{finish, list, on_socket};
use crate::outcome::{Outcome, Stop, fail};
use crate::signals::cancellation_point;
use crate::table::{find, has};

#[inline(always)]
pub unsafe fn receive(fd: c_int, pieces: &[iovec], flags: c_int) -> Outcome<isize> {
    cancellation_point();
    let outcome = on_socket(
        fd,
        #[inline(always)]
        |call, id| {
            // SAFETY: the buffers are the program's.
            unsafe { call.receive(id, pieces, flags) }
        },
    );
    outcome.map(usize::cast_signed)
}

#[inline(always)]
pub unsafe fn transmit(fd: c_int, pieces: &[iovec], flags: c_int) -> Outcome<isize> {
    cancellation_point();
    let outcome = on_socket(
        fd,
        #[inline(always)]
        |call, id| {
            // SAFETY: the buffers are the program's.
            unsafe { call.send(id, pieces, flags) }
        },
    );
    outcome.map(usize::cast_signed)
}

fn one(start: *const c_void, iov_len: usize) -> [iovec; 1] {
    let iov_base = start.cast_mut();
    [iovec { iov_base, iov_len }]
}

/// `readv` and `writev` do nothing to the socket if they have no bytes to move.
unsafe fn vector<'a>(start: *const iovec, count: c_int) -> Outcome<&'a [iovec]> {
    if !(0..=libc::UIO_MAXIOV).contains(&count) {
        return fail(libc::EINVAL);
    }
    // SAFETY: the list is the program's.
    let pieces = unsafe { list(start, count as usize) }?;
    match pieces.iter().all(|piece| piece.iov_len == 0) {
        true => Err(Stop::Kernel),
        false => Ok(pieces),
    }
}

unsafe fn send_file(fd: c_int, file: c_int, offset: *mut off_t, len: usize) -> Outcome<isize> {
    // The kernel would read a placeholder.
    super::share(file);
    // SAFETY: the offset is the program's.
    let mut offset = unsafe { offset.as_mut() };
    on_socket(fd, |call, id| {
        call.send_file(id, file, offset.as_deref_mut(), len)
    })
    .map(usize::cast_signed)
}

wrap! { real;
    fn read(fd: c_int, into: *mut c_void, len: usize) -> isize
    where find(fd).is_some() && len > 0 => finish(receive(fd, &one(into, len), 0), real);

    fn readv(fd: c_int, pieces: *const iovec, count: c_int) -> isize
    where has(fd) => finish(vector(pieces, count).and_then(|it| receive(fd, it, 0)), real);

    fn recv(fd: c_int, into: *mut c_void, len: usize, flags: c_int) -> isize
    where find(fd).is_some() => finish(receive(fd, &one(into, len), flags), real);

    fn recvfrom(
        fd: c_int, into: *mut c_void, len: usize, flags: c_int,
        from: *mut sockaddr, from_len: *mut socklen_t
    ) -> isize
    where has(fd) => {
        let outcome = receive(fd, &one(into, len), flags);
        if outcome.is_ok() && !from.is_null() && !from_len.is_null() {
            *from_len = 0;
        }
        finish(outcome, real)
    };

    // libc's own ends the program if the buffer is too small.
    fn __read_chk(fd: c_int, into: *mut c_void, len: usize, size: usize) -> isize
    where has(fd) && len <= size => read(fd, into, len);

    fn __recv_chk(fd: c_int, into: *mut c_void, len: usize, size: usize, flags: c_int) -> isize
    where has(fd) && len <= size => recv(fd, into, len, flags);

    fn __recvfrom_chk(
        fd: c_int, into: *mut c_void, len: usize, size: usize, flags: c_int,
        from: *mut sockaddr, from_len: *mut socklen_t
    ) -> isize
    where has(fd) && len <= size => recvfrom(fd, into, len, flags, from, from_len);

    fn write(fd: c_int, from: *const c_void, len: usize) -> isize
    where find(fd).is_some() => finish(transmit(fd, &one(from, len), 0), real);

    fn writev(fd: c_int, pieces: *const iovec, count: c_int) -> isize
    where has(fd) => finish(vector(pieces, count).and_then(|it| transmit(fd, it, 0)), real);

    fn send(fd: c_int, from: *const c_void, len: usize, flags: c_int) -> isize
    where has(fd) => finish(transmit(fd, &one(from, len), flags), real);

    fn sendto(
        fd: c_int, from: *const c_void, len: usize, flags: c_int,
        to: *const sockaddr, to_len: socklen_t
    ) -> isize
    where has(fd) => finish(transmit(fd, &one(from, len), flags), real);

    fn sendfile(fd: c_int, file: c_int, offset: *mut off_t, len: usize) -> isize
    where has(fd) || has(file) => finish(send_file(fd, file, offset, len), real);

    fn sendfile64(fd: c_int, file: c_int, offset: *mut off_t, len: usize) -> isize
    where has(fd) || has(file) => finish(send_file(fd, file, offset, len), real);
}
