//! The set of CPUs that a thread may run on, carried from one thread to another.

#[derive(Clone, Copy)]
pub(super) struct Affinity(libc::cpu_set_t);

impl Affinity {
    /// Empty if it cannot be read, and applying it then changes nothing.
    pub(super) fn current() -> Self {
        // SAFETY: all zeroes is the empty set, and the kernel writes no more than the size given.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of_val(&set), &mut set);
            Self(set)
        }
    }

    pub(super) fn apply(&self) {
        // SAFETY: the kernel reads no more than the size given.
        unsafe { libc::sched_setaffinity(0, size_of_val(&self.0), &self.0) };
    }
}
