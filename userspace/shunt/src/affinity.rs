//! The set of CPUs that a thread may run on, and keeping a worker's pinning to the worker.

/// Runs `start` with the calling thread free to use all of the process's CPUs.
///
/// A thread or child process inherits the CPUs of the thread that starts it, and a worker has only
/// one CPU. In a [`Handler`](crate::Handler), or in a task under `start_tokio`, use this function
/// to start them:
///
/// ```
/// let helper = shunt::unpinned(|| std::thread::spawn(|| 6 * 7));
/// # assert_eq!(helper.join().unwrap(), 42);
/// ```
///
/// The process's CPUs are those of its first thread, which `taskset -p` shows.
pub fn unpinned<R>(start: impl FnOnce() -> R) -> R {
    struct Restore(Affinity);

    impl Drop for Restore {
        fn drop(&mut self) {
            self.0.apply();
        }
    }

    let _restore = Restore(Affinity::current());
    Affinity::of(std::process::id().cast_signed()).apply();
    start()
}

#[derive(Clone, Copy)]
pub(crate) struct Affinity(libc::cpu_set_t);

impl Affinity {
    pub(crate) fn current() -> Self {
        Self::of(0)
    }

    /// Empty if it cannot be read, and applying it then changes nothing.
    fn of(thread: libc::pid_t) -> Self {
        // SAFETY: all zeroes is the empty set, and the kernel writes no more than the size given.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            libc::sched_getaffinity(thread, size_of_val(&set), &mut set);
            Self(set)
        }
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn contains(&self, cpu: usize) -> bool {
        // SAFETY: the index is within the set.
        cpu < libc::CPU_SETSIZE as usize && unsafe { libc::CPU_ISSET(cpu, &self.0) }
    }

    pub(crate) fn apply(&self) {
        // SAFETY: the kernel reads no more than the size given.
        unsafe { libc::sched_setaffinity(0, size_of_val(&self.0), &self.0) };
    }
}
