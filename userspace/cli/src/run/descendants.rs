//! Finding the processes that descend from a `shunt run`, without being their ancestor.
//!
//! A program that daemonises leaves its parent, its session, its descriptors and often its
//! environment. It keeps its resource limits, and Linux has not enforced the limit on file locks
//! since 2.4. So a particular value of that limit marks the programs of one private daemon.

use std::fs;
use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource::RLIMIT_LOCKS, getrlimit, setrlimit};
use shunt_ipc::Interface;

const LIMIT_NAME: &str = "Max file locks";

#[derive(Clone, Copy)]
pub(super) struct Mark(u64);

impl Mark {
    pub(super) const NONE: Self = Self(libc::RLIM_INFINITY);

    pub(super) fn of(interface: &Interface) -> io::Result<Self> {
        let namespace = fs::metadata("/proc/self/ns/net")?.ino() & u64::from(u32::MAX);
        Ok(Self(1 << 62 | namespace << 30 | u64::from(interface.index)))
    }

    /// Marks this process, and so all that it starts from now on. Returns the earlier value.
    pub(super) fn apply(self) -> io::Result<Self> {
        let (soft, hard) = getrlimit(RLIMIT_LOCKS)?;
        setrlimit(RLIMIT_LOCKS, self.0, hard).map_err(|_| {
            io::Error::other(
                "a private daemon needs an unlimited number of file locks: run `ulimit -x \
                 unlimited` as root, or start `shunt daemon` first",
            )
        })?;
        Ok(Self(soft))
    }

    /// A descriptor that becomes readable when one of the marked processes has ended. `None` if
    /// there are none.
    pub(super) fn find_process(self) -> io::Result<Option<OwnedFd>> {
        // A process can fork and end during a scan. Its child is missed only if the process IDs
        // have just wrapped around, which cannot happen in two scans in a row.
        match self.scan()? {
            None => self.scan(),
            found => Ok(found),
        }
    }

    fn scan(self) -> io::Result<Option<OwnedFd>> {
        let mut scanned = 0;
        // The kernel lists processes in batches, so a child may be newer than the end of the list.
        loop {
            let names = fs::read_dir("/proc")?.flatten().map(|it| it.file_name());
            let numbers = names.filter_map(|name| name.to_str()?.parse().ok());
            let numbers = Vec::<i32>::from_iter(numbers.filter(|number| *number > scanned));
            let Some(last) = numbers.iter().max() else {
                return Ok(None);
            };
            if let Some(process) = numbers.iter().find_map(|number| self.open(*number)) {
                return Ok(Some(process));
            }
            scanned = *last;
        }
    }

    fn open(self, number: i32) -> Option<OwnedFd> {
        let is_marked = || {
            let limits = fs::read_to_string(format!("/proc/{number}/limits")).ok()?;
            let limit = limits.lines().find_map(|it| it.strip_prefix(LIMIT_NAME))?;
            (limit.split_whitespace().next()?.parse() == Ok(self.0)).then_some(())
        };
        is_marked()?;
        let process = pidfd(number).ok()?;
        // The number may have passed to another process meanwhile.
        is_marked()?;
        let mut watched = [PollFd::new(process.as_fd(), PollFlags::POLLIN)];
        let is_zombie = poll(&mut watched, PollTimeout::ZERO) == Ok(1);
        (!is_zombie).then_some(process)
    }
}

/// It becomes readable when the process has ended.
pub(super) fn pidfd(process: i32) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointers, and the new descriptor has no other owner.
    unsafe {
        let number = Errno::result(libc::syscall(libc::SYS_pidfd_open, process, 0))?;
        Ok(OwnedFd::from_raw_fd(number as RawFd))
    }
}
