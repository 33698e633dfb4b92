//! The exported functions. Each has libc's own contract, which is why its body is sound.

/// Defines functions that hide libc's. `real()` in a body calls libc's function with the same
/// arguments, as does the wrapper at once unless the condition after `where` holds.
/// `next(..)` calls it with other arguments.
macro_rules! wrap {
    ($real:ident; $(
        fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty
        where $condition:expr => $body:expr;
    )*) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $result {
            #[inline(always)]
            unsafe fn next($($argument: $type),*) -> $result {
                // SAFETY: this is the function's signature, and the arguments are the program's.
                unsafe { $crate::next::next!($name: fn($($type),*) -> $result)($($argument),*) }
            }
            // Apart, so that a call on another descriptor does no more than it must.
            #[inline(never)]
            #[allow(unused_unsafe, unused_variables)]
            unsafe fn ours($($argument: $type),*) -> $result {
                // SAFETY: the program keeps the function's contract.
                unsafe {
                    let $real = move || next($($argument),*);
                    $body
                }
            }
            // SAFETY: the program keeps the function's contract.
            unsafe {
                let is_ours = $condition;
                if is_ours { ours($($argument),*) } else { next($($argument),*) }
            }
        }
    )*};
}

mod descriptors;
mod fallbacks;
mod messages;
mod programs;
mod signals;
mod sockets;
mod syscall;
mod transfer;
mod variadic;
mod waiting;

use std::ffi::c_int;

use crate::outcome::{Outcome, Stop, set_errno};
use crate::process::Call;
use crate::table::{self, Id};

/// Turns an outcome into libc's result.
#[inline]
fn finish<T: From<i8>>(outcome: Outcome<T>, real: impl FnOnce() -> T) -> T {
    match outcome {
        Ok(result) => result,
        Err(Stop::Failed(number)) => {
            set_errno(number);
            T::from(-1)
        }
        Err(Stop::Kernel | Stop::Restart) => real(),
    }
}

/// Runs `work` on the socket that `fd` stands for, if there is one.
#[inline(always)]
fn on_socket<T>(fd: c_int, mut work: impl FnMut(&mut Call, Id) -> Outcome<T>) -> Outcome<T> {
    if table::find(fd).is_none() {
        return Err(Stop::Kernel);
    }
    Call::run(
        #[inline(always)]
        |call| {
            let id = call.find(fd)?;
            work(call, id)
        },
    )
}

/// For work that only keeps our books, and may be left out when the library is not active.
fn note(mut work: impl FnMut(&mut Call)) {
    let _ = Call::run(|call| {
        work(call);
        Ok(())
    });
}

/// Makes a descriptor fit for a use that we do not see. A stream that cannot be relayed has ended.
fn share(fd: c_int) {
    let _ = on_socket(fd, |call, id| call.share(id));
}

/// A C array.
///
/// # Safety
/// `start` is null, or has `len` items.
unsafe fn list<'a, T>(start: *const T, len: usize) -> Outcome<&'a mut [T]> {
    match (len, start.is_null()) {
        (0, _) => Ok(&mut []),
        (_, true) => Err(Stop::Failed(libc::EFAULT)),
        // SAFETY: the caller's promise.
        _ => Ok(unsafe { std::slice::from_raw_parts_mut(start.cast_mut(), len) }),
    }
}
