//! Which descriptors are ours. A call on any other costs one load from this table.
//!
//! Entries change only under the process's lock.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// The number of a socket or epoll set in the process's list. It is never zero.
pub type Id = u32;

/// Linux's default for `fs.nr_open`. Only the pages that are written take memory.
const SIZE: usize = 1 << 20;
/// The entry of a descriptor that the library keeps for itself.
const PRIVATE: u32 = u32::MAX;

static ENTRIES: [AtomicU32; SIZE] = [const { AtomicU32::new(0) }; SIZE];
/// No entry at or above this has been set.
static END: AtomicUsize = AtomicUsize::new(0);

#[inline]
fn entry(fd: c_int) -> u32 {
    ENTRIES.get(fd as usize).map_or(0, |it| it.load(Relaxed))
}

#[inline]
pub fn has(fd: c_int) -> bool {
    entry(fd) != 0
}

#[inline]
pub fn find(fd: c_int) -> Option<Id> {
    Some(entry(fd)).filter(|id| ![0, PRIVATE].contains(id))
}

pub fn is_private(fd: c_int) -> bool {
    entry(fd) == PRIVATE
}

pub fn can_hold(fd: c_int) -> bool {
    (fd as usize) < SIZE
}

pub fn set(fd: c_int, id: Id) {
    if let Some(entry) = ENTRIES.get(fd as usize) {
        entry.store(id, Relaxed);
        END.store(END.load(Relaxed).max(fd as usize + 1), Relaxed);
    }
}

pub fn clear(fd: c_int) {
    if has(fd) {
        set(fd, 0);
    }
}

/// The descriptors from `first` to `last` that have an entry.
pub fn between(first: u32, last: u32) -> impl Iterator<Item = c_int> {
    let end = END.load(Relaxed).min(last as usize + 1);
    ((first as usize..end).map(|fd| fd as c_int)).filter(|fd| has(*fd))
}

/// Moves a descriptor of the library's own to a number that the program is unlikely to choose, and
/// protects it from the program's `close`.
pub fn make_private(descriptor: OwnedFd) -> OwnedFd {
    // SAFETY: the call has no arguments.
    let limit = unsafe { libc::getdtablesize() };
    // Higher numbers would enlarge the kernel's table, which each fork copies.
    let top = limit.min(4096);
    let moved = [top - top / 16, top / 2].into_iter().find_map(|lowest| {
        // SAFETY: the copy is new, so it has no other owner.
        unsafe {
            let copy = libc::fcntl(descriptor.as_raw_fd(), libc::F_DUPFD_CLOEXEC, lowest);
            (copy >= 0).then(|| OwnedFd::from_raw_fd(copy))
        }
    });
    let descriptor = moved.unwrap_or(descriptor);
    set(descriptor.as_raw_fd(), PRIVATE);
    descriptor
}
