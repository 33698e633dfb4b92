//! OldSide up root, and every capability, once the stack is set up.

use std::time::Duration;
use std::{fs, io};

use nix::unistd::{self, Gid, Uid};

use crate::shared::Shared;
use crate::worker::WorkerHandle;

const WORKER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct User {
    uid: Uid,
    gid: Gid,
}

impl User {
    /// A number needs no account, as is usual in a container. It is then the group too.
    pub(crate) fn find(name: &str) -> io::Result<Self> {
        // To the kernel, the highest number means "leave it as it is".
        let number = name.parse().ok().filter(|number| *number != u32::MAX);
        let account = match number {
            Some(number) => unistd::User::from_uid(Uid::from_raw(number)),
            None => unistd::User::from_name(name),
        };
        let (uid, gid) = match (account, number) {
            (Ok(Some(account)), _) => (account.uid, account.gid),
            (_, Some(number)) => (number.into(), number.into()),
            (_, None) => {
                return Err(io::Error::new(
                    io::ErrorKind::NotFound,
                    format!("there is no user {name:?}: choose one that `getent passwd` lists"),
                ));
            }
        };
        Ok(Self { uid, gid })
    }

    /// Threads that the caller starts afterwards inherit the result.
    pub(crate) fn take_over(&self, shared: &Shared, workers: &[WorkerHandle]) -> io::Result<()> {
        self.change_ids().map_err(|error| {
            let uid = self.uid;
            refusal(format!(
                "cannot become user {uid} ({error}): start as root, or grant CAP_SETUID and \
                 CAP_SETGID"
            ))
        })?;
        // Leaving root takes every thread's capabilities. Leaving another user takes none.
        shed_capabilities()?;
        for worker in workers {
            worker
                .ask(|_, _| shed_capabilities())
                .recv_timeout(WORKER_TIMEOUT)
                .map_err(|_| io::Error::other("a worker is stuck: its code must not block"))??;
        }
        if any_thread_has_capabilities()? {
            return Err(refusal(
                "a thread has kept its capabilities: start as root and change to another user, or \
                 start the stack before any other thread",
            ));
        }
        shared.steering.counters().map(drop).map_err(|_| {
            refusal("this kernel keeps BPF maps from other users: use Linux 5.19, or set no user")
        })
    }

    /// The C library makes each of these calls on every thread.
    fn change_ids(&self) -> nix::Result<()> {
        let Self { uid, gid } = *self;
        if Uid::effective() != uid || Gid::effective() != gid {
            unistd::setgroups(&[])?;
        }
        unistd::setresgid(gid, gid, gid)?;
        unistd::setresuid(uid, uid, uid)
    }
}

fn refusal(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, message.into())
}

/// For the calling thread, and for any program that it may run.
fn shed_capabilities() -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let (mut header, sets) = ([VERSION_3, 0], [0u32; 6]);
    // SAFETY: `header` is a `cap_user_header_t` for this thread, and `sets` has the size of the two
    // `cap_user_data_t` that version 3 reads.
    if unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(nix::sys::prctl::set_no_new_privs()?)
}

fn any_thread_has_capabilities() -> io::Result<bool> {
    let is_capable = |status: String| {
        let permitted = status.lines().find_map(|line| line.strip_prefix("CapPrm:"));
        permitted.is_some_and(|mask| u64::from_str_radix(mask.trim(), 16) != Ok(0))
    };
    // A thread that cannot be read has just ended.
    Ok(fs::read_dir("/proc/self/task")?
        .flatten()
        .flat_map(|task| fs::read_to_string(task.path().join("status")))
        .any(is_capable))
}

#[cfg(test)]
mod tests;
