//! The workers of one stack, and how a thread that is none of them finds that stack.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::{io, slice};

use super::backlog::stack_ended;
use super::ending::Ending;
use super::events::Events;
use super::home::{Home, Local};
use crate::shared::lock;
use crate::worker::Datapath;

/// Each stack that has started for tokio, by network namespace: like a kernel socket, ours belongs
/// to the namespace of the thread that makes it. The entry of a stack that has ended stays, so that
/// its program does not go on with the kernel's sockets unawares.
static STACKS: Mutex<Vec<(u64, Weak<Crew>)>> = Mutex::new(Vec::new());

#[derive(Default)]
pub(super) struct Crew {
    arrived: Mutex<Vec<Home>>,
    /// In the order of their indices. Empty if the start failed.
    homes: OnceLock<Vec<Home>>,
    next_dialler: AtomicUsize,
    idle_workers: Arc<AtomicUsize>,
}

impl Crew {
    /// Makes the stack that `start` starts the one for this thread's namespace. Its tasks may look
    /// for it before `start` returns.
    pub(super) fn register<T>(start: impl FnOnce(&Arc<Self>) -> io::Result<T>) -> io::Result<T> {
        let (crew, namespace) = (Arc::<Self>::default(), namespace()?);
        let entry = Arc::downgrade(&crew);
        lock(&STACKS).push((namespace, entry.clone()));
        let started = start(&crew);
        crew.homes.get_or_init(Vec::new);
        lock(&STACKS).retain(|(place, other)| match started {
            Ok(_) => *place != namespace || other.strong_count() > 0,
            Err(_) => !other.ptr_eq(&entry),
        });
        started
    }

    /// Each worker calls this once.
    pub(super) fn join(&self, datapath: Datapath, pipes_all: bool) -> Local {
        let count = datapath.shared.mailboxes.len();
        let ending = Ending::new(Arc::clone(&self.idle_workers));
        let local = Local::new(datapath, Events::new(ending, pipes_all));
        let mut arrived = lock(&self.arrived);
        arrived.push(local.home.clone());
        if arrived.len() == count {
            arrived.sort_by_key(|home| home.handle().index);
            self.homes.get_or_init(|| std::mem::take(&mut arrived));
        }
        local
    }

    pub(super) fn homes(&self) -> &[Home] {
        self.homes.wait()
    }
}

/// The workers that serve the calling thread's new sockets.
pub(super) enum Workers {
    /// The thread is itself a worker.
    Own(Home),
    All(Arc<Crew>),
}

impl Workers {
    /// `None` if no stack has been started.
    pub(super) fn find() -> io::Result<Option<Self>> {
        if let Some(home) = Home::current() {
            return Ok(Some(Self::Own(home)));
        }
        if lock(&STACKS).is_empty() {
            return Ok(None);
        }
        let (namespace, mut found) = (namespace()?, Vec::new());
        for (_, crew) in lock(&STACKS).iter().filter(|(at, _)| *at == namespace) {
            found.push(crew.upgrade());
        }
        if found.is_empty() {
            return Ok(None);
        }
        let mut running = found.into_iter().flatten();
        let crew = running.find(|crew| !crew.homes().is_empty());
        Ok(Some(Self::All(crew.ok_or_else(stack_ended)?)))
    }

    pub(super) fn homes(&self) -> &[Home] {
        match self {
            Self::Own(home) => slice::from_ref(home),
            Self::All(crew) => crew.homes(),
        }
    }

    /// Each in turn.
    pub(super) fn into_one(self) -> Home {
        match self {
            Self::Own(home) => home,
            Self::All(crew) => {
                let (homes, turn) = (crew.homes(), &crew.next_dialler);
                homes[turn.fetch_add(1, Ordering::Relaxed) % homes.len()].clone()
            }
        }
    }
}

/// A number that no other network namespace ever has, or 0 for all before Linux 5.14.
fn namespace() -> io::Result<u64> {
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut len) = (0u64, size_of::<u64>() as libc::socklen_t);
    let (level, name) = (libc::SOL_SOCKET, libc::SO_NETNS_COOKIE);
    let value = (&raw mut cookie).cast();
    // SAFETY: the kernel writes no more than `len` bytes to `cookie`.
    unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, value, &mut len) };
    Ok(cookie)
}
