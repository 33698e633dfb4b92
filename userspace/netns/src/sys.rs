//! Thin helpers for system calls.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

/// Turns a negative result into the error in `errno`. Safe to call between fork and exec.
pub fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

pub fn set_option(fd: BorrowedFd<'_>, level: i32, name: i32, value: i32) -> io::Result<()> {
    let length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `value`.
    check(unsafe {
        libc::setsockopt(
            fd.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            length,
        )
    })
    .map(drop)
}

/// Sleeps until one of `fds` can be read, `timeout` passes or a signal comes.
pub(crate) fn wait_readable(fds: &[BorrowedFd<'_>], timeout: Duration) {
    let entry = |fd: &BorrowedFd<'_>| libc::pollfd {
        fd: fd.as_raw_fd(),
        events: libc::POLLIN,
        revents: 0,
    };
    let mut entries: Vec<_> = fds.iter().map(entry).collect();
    let timeout = libc::timespec {
        tv_sec: timeout.as_secs() as _,
        tv_nsec: timeout.subsec_nanos() as _,
    };
    let count = entries.len() as libc::nfds_t;
    // SAFETY: the pointers are to live values, and `count` is the length of `entries`.
    unsafe { libc::ppoll(entries.as_mut_ptr(), count, &timeout, std::ptr::null()) };
}

pub fn cpu_time_of(process: u32) -> io::Result<Duration> {
    let mut clock = 0;
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `clock` is a live value for the call to fill.
    match unsafe { libc::clock_getcpuclockid(process as libc::pid_t, &mut clock) } {
        // SAFETY: `time` is a live value for the call to fill.
        0 => check(unsafe { libc::clock_gettime(clock, &mut time) })?,
        code => return Err(io::Error::from_raw_os_error(code)),
    };
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}
