//! `epoll`, `poll` and `select`.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::time::Duration;

use libc::{POLLERR, POLLHUP, POLLIN, POLLOUT, POLLPRI};
use libc::{epoll_event, nfds_t, pollfd, sigset_t, timespec, timeval};

use super::{finish, list, note, on_socket};
use crate::outcome::{Outcome, Stop, fail};
use crate::process::{Call, Timeout};
use crate::signals::cancellation_point;
use crate::table::{self, find};

/// For each of `select`'s sets, the event that it asks for and those that make it ready.
const SELECTED: [(i16, i16); 3] = [
    (POLLIN, POLLIN | POLLHUP | POLLERR),
    (POLLOUT, POLLOUT | POLLERR),
    (POLLPRI, POLLPRI),
];

type Limit = Outcome<Option<Duration>>;

fn milliseconds(count: c_int) -> Limit {
    Ok(u64::try_from(count).ok().map(Duration::from_millis))
}

/// The kernel refuses a bad one.
fn exactly(limit: Option<&timespec>) -> Limit {
    match limit.map(|it| (it.tv_sec, it.tv_nsec)) {
        None => Ok(None),
        Some((seconds @ 0.., nanos @ 0..1_000_000_000)) => {
            Ok(Some(Duration::new(seconds as u64, nanos as u32)))
        }
        Some(_) => Err(Stop::Kernel),
    }
}

fn on_new_set(fd: c_int) -> c_int {
    // A set that we do not follow has none of our members yet.
    note(|call| _ = call.on_epoll_set(fd));
    fd
}

unsafe fn wait_for_set(
    set: c_int,
    (into, count): (*mut epoll_event, c_int),
    limit: Limit,
    mask: Option<&sigset_t>,
) -> Outcome<c_int> {
    if !(1..=c_int::MAX / size_of::<epoll_event>() as c_int).contains(&count) {
        return Err(Stop::Kernel);
    }
    cancellation_point();
    // SAFETY: the list is the program's.
    let into = unsafe { list(into.cast::<MaybeUninit<epoll_event>>(), count as usize) }?;
    on_socket(set, |call, id| call.epoll_wait(id, into, limit?, mask)).map(|it| it as c_int)
}

unsafe fn has_ours(entries: *mut pollfd, count: nfds_t) -> bool {
    // SAFETY: the list is the program's. The kernel refuses one that is longer than any limit.
    let entries = (count <= 1 << 30).then(|| unsafe { list(entries, count as usize) });
    (entries.into_iter().flatten().flatten()).any(|entry| find(entry.fd).is_some())
}

unsafe fn wait_for_list(
    (entries, count): (*mut pollfd, nfds_t),
    limit: Limit,
    mask: Option<&sigset_t>,
) -> Outcome<c_int> {
    cancellation_point();
    // SAFETY: the list is the program's.
    let (entries, mut timeout) = (
        unsafe { list(entries, count as usize) }?,
        Timeout::new(limit?),
    );
    Call::run(|call| call.poll(entries, &mut timeout, mask)).map(|it| it as c_int)
}

/// `sets` are `select`'s three, which may be larger than an `fd_set`.
unsafe fn wait_for_bits(
    count: c_int,
    sets: [*mut u64; 3],
    timeout: &mut Timeout,
    mask: Option<&sigset_t>,
) -> Outcome<c_int> {
    // SAFETY: each set that is given has `count` bits. A program may give one set twice.
    let word =
        |set: *mut u64, fd: c_int| unsafe { set.as_mut().map(|_| &mut *set.add(fd as usize / 64)) };
    let events_of = |fd: c_int| {
        let is_in = |set| word(set, fd).is_some_and(|word| *word >> (fd % 64) & 1 != 0);
        (sets.iter().zip(SELECTED)).fold(0, |all, (set, it)| all | (it.0 * i16::from(is_in(*set))))
    };
    let is_ours = |fd| find(fd).is_some() && events_of(fd) != 0;
    if count <= 0 || !table::between(0, count as u32 - 1).any(is_ours) {
        return Err(Stop::Kernel);
    }
    let entry = |fd| {
        Some(events_of(fd))
            .filter(|it| *it != 0)
            .map(|events| pollfd {
                fd,
                events,
                revents: 0,
            })
    };
    let mut entries = Vec::from_iter((0..count).filter_map(entry));
    let is_ready =
        |it: &pollfd, (asked, shown): (i16, i16)| it.events & asked != 0 && it.revents & shown != 0;
    cancellation_point();
    while Call::run(|call| call.poll(&mut entries, timeout, mask))? > 0 {
        if entries.iter().any(|it| it.revents & libc::POLLNVAL != 0) {
            return fail(libc::EBADF);
        } else if entries
            .iter()
            .any(|it| SELECTED.iter().any(|set| is_ready(it, *set)))
        {
            break;
        }
        // `poll` reports a hang-up that these sets do not show.
        entries.retain(|it| it.revents == 0);
    }
    let mut total = 0;
    for (set, events) in sets.into_iter().zip(SELECTED) {
        (0..count)
            .step_by(64)
            .filter_map(|fd| word(set, fd))
            .for_each(|word| *word = 0);
        for entry in entries.iter().filter(|it| is_ready(it, events)) {
            word(set, entry.fd)
                .into_iter()
                .for_each(|word| *word |= 1 << (entry.fd % 64));
            total += 1;
        }
    }
    Ok(total)
}

wrap! { real;
    fn epoll_create(size: c_int) -> c_int
    where true => on_new_set(real());

    fn epoll_create1(flags: c_int) -> c_int
    where true => on_new_set(real());

    fn epoll_ctl(set: c_int, operation: c_int, fd: c_int, event: *mut epoll_event) -> c_int
    where find(fd).is_some() => {
        let event = (operation != libc::EPOLL_CTL_DEL && !event.is_null()).then(|| event.read_unaligned());
        finish(Call::run(|call| call.epoll_control(set, operation, fd, event).map(|()| 0)), real)
    };

    fn epoll_wait(set: c_int, into: *mut epoll_event, count: c_int, limit: c_int) -> c_int
    where find(set).is_some() => {
        finish(wait_for_set(set, (into, count), milliseconds(limit), None), real)
    };

    fn epoll_pwait(
        set: c_int, into: *mut epoll_event, count: c_int, limit: c_int, mask: *const sigset_t
    ) -> c_int
    where find(set).is_some() => {
        finish(wait_for_set(set, (into, count), milliseconds(limit), mask.as_ref()), real)
    };

    fn epoll_pwait2(
        set: c_int, into: *mut epoll_event, count: c_int, limit: *const timespec,
        mask: *const sigset_t
    ) -> c_int
    where find(set).is_some() => {
        finish(wait_for_set(set, (into, count), exactly(limit.as_ref()), mask.as_ref()), real)
    };

    fn poll(entries: *mut pollfd, count: nfds_t, limit: c_int) -> c_int
    where has_ours(entries, count) => {
        finish(wait_for_list((entries, count), milliseconds(limit), None), real)
    };

    fn ppoll(
        entries: *mut pollfd, count: nfds_t, limit: *const timespec, mask: *const sigset_t
    ) -> c_int
    where has_ours(entries, count) => {
        finish(wait_for_list((entries, count), exactly(limit.as_ref()), mask.as_ref()), real)
    };

    fn __poll_chk(entries: *mut pollfd, count: nfds_t, limit: c_int, size: usize) -> c_int
    where count as usize <= size / size_of::<pollfd>() => poll(entries, count, limit);

    fn __ppoll_chk(
        entries: *mut pollfd, count: nfds_t, limit: *const timespec, mask: *const sigset_t,
        size: usize
    ) -> c_int
    where count as usize <= size / size_of::<pollfd>() => ppoll(entries, count, limit, mask);

    fn select(
        count: c_int, read: *mut u64, write: *mut u64, except: *mut u64, limit: *mut timeval
    ) -> c_int
    where limit.as_ref().is_none_or(|it| it.tv_sec >= 0 && it.tv_usec >= 0) => {
        let length = |it: &timeval| {
            Duration::from_secs(it.tv_sec as u64) + Duration::from_micros(it.tv_usec as u64)
        };
        let mut timeout = Timeout::new(limit.as_ref().map(length));
        let outcome = wait_for_bits(count, [read, write, except], &mut timeout, None);
        if outcome != Err(Stop::Kernel) && let Some(left) = timeout.left() {
            ((*limit).tv_sec, (*limit).tv_usec) = (left.as_secs() as _, left.subsec_micros().into());
        }
        finish(outcome, real)
    };

    fn pselect(
        count: c_int, read: *mut u64, write: *mut u64, except: *mut u64, limit: *const timespec,
        mask: *const sigset_t
    ) -> c_int
    where true => {
        let outcome = exactly(limit.as_ref()).and_then(|limit| {
            wait_for_bits(count, [read, write, except], &mut Timeout::new(limit), mask.as_ref())
        });
        finish(outcome, real)
    };
}
