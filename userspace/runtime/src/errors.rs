//! The internal crates' errors as `io::Error`s, whose kinds callers can match on.

use std::any::Any;
use std::fmt;
use std::io::{Error, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};

use shunt_tcp::CloseReason;
use shunt_xsk::OpenError;

pub(crate) fn from_xsk(error: &OpenError, interface: &str, queue: u32) -> Error {
    let kind = match error {
        OpenError::Privilege => ErrorKind::PermissionDenied,
        OpenError::NoKernelSupport | OpenError::NoZeroCopy(_) | OpenError::NoBusyPoll(_) => {
            ErrorKind::Unsupported
        }
        OpenError::Memlock(_) | OpenError::NoHugePages(_) => ErrorKind::OutOfMemory,
        OpenError::NoQueue => ErrorKind::NotFound,
        OpenError::Busy => ErrorKind::ResourceBusy,
        OpenError::Settings(_) => ErrorKind::InvalidInput,
        OpenError::Other(error) => error.kind(),
    };
    Error::new(kind, format!("queue {queue} of {interface}: {error}"))
}

/// Turns a panic into its message.
#[inline]
pub fn catch_panic<T>(code: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(code)).map_err(panic_message)
}

#[cold]
pub fn panic_message(payload: Box<dyn Any + Send>) -> String {
    match payload.downcast::<String>() {
        Ok(message) => *message,
        Err(payload) => (*payload.downcast_ref::<&str>().unwrap_or(&"a panic")).to_owned(),
    }
}

pub fn from_open(error: shunt_tcp::OpenError, attempt: fmt::Arguments<'_>) -> Error {
    let kind = match error {
        shunt_tcp::OpenError::AddressInUse => ErrorKind::AddrInUse,
        shunt_tcp::OpenError::InvalidAddress => ErrorKind::InvalidInput,
        shunt_tcp::OpenError::TooManyConnections => ErrorKind::QuotaExceeded,
        shunt_tcp::OpenError::QuietTime => ErrorKind::ResourceBusy,
    };
    Error::new(kind, format!("{attempt}: {error}"))
}

/// The kernel's own error numbers, which need no allocation and which some callers look for.
pub fn from_close(reason: CloseReason) -> Result<(), Error> {
    Err(Error::from_raw_os_error(match reason {
        CloseReason::Finished => return Ok(()),
        CloseReason::Reset => libc::ECONNRESET,
        CloseReason::Refused => libc::ECONNREFUSED,
        CloseReason::TimedOut => libc::ETIMEDOUT,
        CloseReason::Unreachable => libc::EHOSTUNREACH,
        CloseReason::NoRoute => libc::ENETUNREACH,
        CloseReason::NoSource => libc::EADDRNOTAVAIL,
        CloseReason::Aborted => libc::ECONNABORTED,
        CloseReason::Evicted => libc::ENOBUFS,
    }))
}

/// The number by which another process learns an error's kind.
pub(crate) fn error_number(error: &Error) -> i32 {
    error.raw_os_error().unwrap_or(match error.kind() {
        ErrorKind::NotFound => libc::ENOENT,
        ErrorKind::PermissionDenied => libc::EACCES,
        ErrorKind::AddrInUse => libc::EADDRINUSE,
        ErrorKind::AddrNotAvailable => libc::EADDRNOTAVAIL,
        ErrorKind::NetworkUnreachable => libc::ENETUNREACH,
        ErrorKind::InvalidInput => libc::EINVAL,
        ErrorKind::Unsupported => libc::ENOSYS,
        ErrorKind::QuotaExceeded => libc::EDQUOT,
        ErrorKind::NotConnected => libc::ENOTCONN,
        ErrorKind::ResourceBusy => libc::EBUSY,
        _ => libc::EIO,
    })
}
