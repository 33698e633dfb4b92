//! Calls that use a descriptor by a means that we do not see, and so need a kernel socket.

use std::ffi::{c_char, c_int, c_uint, c_void};

use libc::{aiocb, iovec, off_t};

use super::{note, share};
use crate::table::has;

fn sharing<T>(descriptors: &[c_int], real: impl FnOnce() -> T) -> T {
    descriptors.iter().copied().for_each(share);
    real()
}

/// A ring can name any descriptor at any time.
pub fn with_io_uring<T>(real: impl FnOnce() -> T) -> T {
    note(|call| call.fall_back_entirely());
    real()
}

wrap! { real;
    fn fdopen(fd: c_int, mode: *const c_char) -> *mut libc::FILE
    where has(fd) => sharing(&[fd], real);

    // A `va_list` is passed as a pointer.
    fn vdprintf(fd: c_int, format: *const c_char, values: *mut c_void) -> c_int
    where has(fd) => sharing(&[fd], real);

    fn __vdprintf_chk(fd: c_int, flag: c_int, format: *const c_char, values: *mut c_void) -> c_int
    where has(fd) => sharing(&[fd], real);

    fn splice(
        from: c_int, from_offset: *mut off_t, to: c_int, to_offset: *mut off_t, len: usize,
        flags: c_uint
    ) -> isize
    where has(from) || has(to) => sharing(&[from, to], real);

    fn preadv2(fd: c_int, pieces: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where has(fd) => sharing(&[fd], real);

    fn preadv64v2(fd: c_int, pieces: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where has(fd) => sharing(&[fd], real);

    fn pwritev2(fd: c_int, pieces: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where has(fd) => sharing(&[fd], real);

    fn pwritev64v2(fd: c_int, pieces: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where has(fd) => sharing(&[fd], real);

    fn aio_read(request: *mut aiocb) -> c_int
    where true => sharing(&[(*request).aio_fildes], real);

    fn aio_write(request: *mut aiocb) -> c_int
    where true => sharing(&[(*request).aio_fildes], real);

    fn posix_spawn_file_actions_adddup2(actions: *mut c_void, fd: c_int, onto: c_int) -> c_int
    where has(fd) => sharing(&[fd], real);

    // liburing makes its system calls itself.
    fn io_uring_queue_init(entries: c_uint, ring: *mut c_void, flags: c_uint) -> c_int
    where true => with_io_uring(real);

    fn io_uring_queue_init_params(entries: c_uint, ring: *mut c_void, settings: *mut c_void) -> c_int
    where true => with_io_uring(real);
}
