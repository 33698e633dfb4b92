//! Closing, copying and controlling descriptors.
//!
//! `fcntl` and `ioctl` are variadic, but Linux passes their third argument as it would a fixed one.

use std::ffi::{c_int, c_uint};

use super::{finish, on_socket};
use crate::outcome::{Stop, check, fail};
use crate::process::Call;
use crate::signals::is_inside;
use crate::table::{self, has, is_private};

fn close_one(fd: c_int, real: impl Fn() -> c_int) -> c_int {
    if is_private(fd) && is_inside() {
        table::clear(fd);
        return real();
    }
    let outcome = Call::run(|call| {
        if is_private(fd) {
            return fail(libc::EBADF);
        }
        call.on_close(fd);
        check(real())
    });
    finish(outcome, real)
}

fn control(fd: c_int, command: c_int, argument: usize, real: impl Fn() -> c_int) -> c_int {
    let outcome = Call::run(|call| match command {
        _ if is_private(fd) => fail(libc::EBADF),
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => call.duplicate(fd, None, &real),
        _ => (call.find(fd)).and_then(|id| call.control(id, command, argument as c_int)),
    });
    finish(outcome, real)
}

fn kernel_close_range(first: c_uint, last: c_uint) -> c_int {
    // SAFETY: no pointer is passed.
    unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) as c_int }
}

wrap! { real;
    fn close(fd: c_int) -> c_int
    where has(fd) => close_one(fd, real);

    // With a flag it closes nothing now, or only in a table that is no longer the process's.
    fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int
    where flags as c_uint & !libc::CLOSE_RANGE_UNSHARE == 0 && first <= last => {
        finish(Call::run(|call| call.close_range(first, last, kernel_close_range)), real)
    };

    fn closefrom(first: c_int) -> ()
    where true => {
        let first = first.max(0).cast_unsigned();
        if Call::run(|call| call.close_range(first, c_uint::MAX, kernel_close_range)).is_err() {
            real();
        }
    };

    fn dup(fd: c_int) -> c_int
    where has(fd) => finish(Call::run(|call| call.duplicate(fd, None, real)), real);

    fn dup2(fd: c_int, onto: c_int) -> c_int
    where has(fd) || has(onto) => finish(Call::run(|call| call.duplicate(fd, Some(onto), real)), real);

    fn dup3(fd: c_int, onto: c_int, flags: c_int) -> c_int
    where has(fd) || has(onto) => finish(Call::run(|call| call.duplicate(fd, Some(onto), real)), real);

    fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int
    where has(fd) => control(fd, command, argument, real);

    fn fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int
    where has(fd) => control(fd, command, argument, real);

    fn ioctl(fd: c_int, request: libc::Ioctl, value: *mut c_int) -> c_int
    where has(fd) => {
        // The kernel reads only the lower half.
        let request = libc::Ioctl::from(request as u32);
        let takes_number = [libc::FIONBIO, libc::FIOASYNC, libc::FIONREAD, libc::TIOCOUTQ];
        let outcome = on_socket(fd, |call, id| {
            let value = takes_number.contains(&request).then_some(value.as_mut());
            call.io_control(id, request, value.flatten().ok_or(Stop::Kernel)?)
        });
        finish(outcome, real)
    };
}
