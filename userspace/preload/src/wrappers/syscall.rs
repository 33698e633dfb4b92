//! `syscall`, through which libuv closes its descriptors and Rust waits for its locks.

use std::ffi::{c_int, c_long};

use super::{descriptors as files, fallbacks, messages, sockets, transfer, waiting};
use crate::outcome::set_errno;
use crate::signals::is_inside;

/// These can concern us even if their first argument is not a descriptor of ours.
const ALWAYS: [c_long; 7] = [
    libc::SYS_sendmsg,
    libc::SYS_recvmsg,
    libc::SYS_splice,
    libc::SYS_close_range,
    libc::SYS_dup3,
    libc::SYS_epoll_create1,
    libc::SYS_epoll_ctl,
];

/// libuv uses a ring only to batch its calls of `epoll_ctl` and for files, and works without one.
fn refuses_io_uring() -> bool {
    // SAFETY: the name ends with a zero.
    !unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"uv_version".as_ptr()) }.is_null()
}

/// Makes the call through our wrapper, if it has one with the same arguments.
unsafe fn redirect(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> Option<c_long> {
    let fd = a as c_int;
    // SAFETY: the arguments are the program's.
    Some(unsafe {
        match number {
            libc::SYS_read => transfer::read(fd, b as _, c) as _,
            libc::SYS_readv => transfer::readv(fd, b as _, c as _) as _,
            libc::SYS_recvfrom => transfer::recvfrom(fd, b as _, c, d as _, e as _, f as _) as _,
            libc::SYS_recvmsg => messages::recvmsg(fd, b as _, c as _) as _,
            libc::SYS_write => transfer::write(fd, b as _, c) as _,
            libc::SYS_writev => transfer::writev(fd, b as _, c as _) as _,
            libc::SYS_sendto => transfer::sendto(fd, b as _, c, d as _, e as _, f as _) as _,
            libc::SYS_sendmsg => messages::sendmsg(fd, b as _, c as _) as _,
            libc::SYS_splice => fallbacks::splice(fd, b as _, c as _, d as _, e, f as _) as _,
            libc::SYS_accept => sockets::accept(fd, b as _, c as _).into(),
            libc::SYS_accept4 => sockets::accept4(fd, b as _, c as _, d as _).into(),
            libc::SYS_shutdown => sockets::shutdown(fd, b as _).into(),
            libc::SYS_close => files::close(fd).into(),
            libc::SYS_close_range => files::close_range(a as _, b as _, c as _).into(),
            libc::SYS_dup => files::dup(fd).into(),
            libc::SYS_dup3 => files::dup3(fd, b as _, c as _).into(),
            libc::SYS_fcntl => files::fcntl(fd, b as _, c).into(),
            libc::SYS_epoll_create1 => waiting::epoll_create1(fd).into(),
            libc::SYS_epoll_ctl => waiting::epoll_ctl(fd, b as _, c as _, d as _).into(),
            libc::SYS_epoll_pwait => {
                waiting::epoll_pwait(fd, b as _, c as _, d as _, e as _).into()
            }
            libc::SYS_epoll_pwait2 => {
                waiting::epoll_pwait2(fd, b as _, c as _, d as _, e as _).into()
            }
            #[cfg(target_arch = "x86_64")]
            libc::SYS_epoll_wait => waiting::epoll_wait(fd, b as _, c as _, d as _).into(),
            _ => return None,
        }
    })
}

wrap! { real;
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long
    where number != libc::SYS_futex && !is_inside() => match number {
        libc::SYS_io_uring_setup if refuses_io_uring() => {
            set_errno(libc::ENOSYS);
            -1
        }
        libc::SYS_io_uring_setup => fallbacks::with_io_uring(real),
        // libc's other functions are cancellation points, and this one is not.
        _ if !crate::table::has(a as c_int) && !ALWAYS.contains(&number) => real(),
        _ => redirect(number, [a, b, c, d, e, f]).unwrap_or_else(real),
    };
}
