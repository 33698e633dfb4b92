//! Installing signal handlers, and cancelling threads.

use std::ffi::c_int;

use libc::sighandler_t;

use super::note;
use crate::signals::{can_defer, expect_cancellation, set_action, set_handler};

wrap! { real;
    fn pthread_cancel(thread: libc::pthread_t) -> c_int
    where true => {
        note(|_| expect_cancellation());
        real()
    };

    fn sigaction(signal: c_int, new: *const libc::sigaction, old: *mut libc::sigaction) -> c_int
    where can_defer(signal) => set_action(signal, new, old);

    fn signal(number: c_int, handler: sighandler_t) -> sighandler_t
    where can_defer(number) => set_handler(number, real);

    fn bsd_signal(number: c_int, handler: sighandler_t) -> sighandler_t
    where can_defer(number) => set_handler(number, real);

    fn sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t
    where can_defer(number) => set_handler(number, real);

    fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t
    where can_defer(number) => set_handler(number, real);

    fn sigset(number: c_int, handler: sighandler_t) -> sighandler_t
    where can_defer(number) => set_handler(number, real);
}
