//! How a call ends.

use std::ffi::c_int;
use std::io;

pub type Outcome<T> = Result<T, Stop>;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Stop {
    /// With this error number.
    Failed(c_int),
    /// The kernel must do the call.
    Kernel,
    /// A handler with `SA_RESTART` must run, and then the call begins again.
    Restart,
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.raw_os_error().unwrap_or(libc::EIO))
    }
}

pub fn fail<T>(number: c_int) -> Outcome<T> {
    Err(Stop::Failed(number))
}

/// For the result of a libc function.
pub fn check<T: Default + PartialOrd>(result: T) -> Outcome<T> {
    match result < T::default() {
        true => fail(errno()),
        false => Ok(result),
    }
}

#[inline]
pub fn errno() -> c_int {
    // SAFETY: each thread has its own.
    unsafe { *libc::__errno_location() }
}

#[inline]
pub fn set_errno(number: c_int) {
    // SAFETY: each thread has its own.
    unsafe { *libc::__errno_location() = number }
}
