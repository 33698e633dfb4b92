//! Entering and leaving the library.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr};

use super::Process;
use crate::lock::Lock;
use crate::outcome::{Outcome, Stop, errno, set_errno};
use crate::signals::Section;

struct Guarded(Lock, UnsafeCell<Process>);

// SAFETY: only the call that has the lock reaches the process.
unsafe impl Sync for Guarded {}

static PROCESS: Guarded = Guarded(Lock::new(), UnsafeCell::new(Process::new()));
/// Points into a page that the kernel clears in a child. A child of a bare `clone` must not touch
/// its parent's channels, so only our fork handler sets the flag again.
static IS_ACTIVE: AtomicPtr<AtomicBool> = AtomicPtr::new(std::ptr::null_mut());

/// Until this has run, every call goes to the kernel.
pub fn start() {
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    );
    let saved = errno();
    // SAFETY: the kernel chooses the address, and the advice is for that page alone.
    unsafe {
        let page = libc::mmap(std::ptr::null_mut(), 1, access, flags, -1, 0);
        if page != libc::MAP_FAILED && libc::madvise(page, 1, libc::MADV_WIPEONFORK) == 0 {
            IS_ACTIVE.store(page.cast(), Relaxed);
        }
    }
    set_active(true);
    let is_configured = Call::run(|call| Ok(call.configure()));
    set_active(is_configured == Ok(true));
    set_errno(saved);
}

#[inline]
fn active_flag() -> Option<&'static AtomicBool> {
    // SAFETY: the page is never unmapped, and zero is a valid flag.
    unsafe { IS_ACTIVE.load(Relaxed).as_ref() }
}

pub(super) fn set_active(is_active: bool) {
    active_flag().inspect(|flag| flag.store(is_active, Relaxed));
}

/// One call of the program's. It has the process's lock, except while it sleeps.
pub struct Call {
    pub(super) section: Section,
}

impl Call {
    #[inline(always)]
    pub(super) fn enter() -> Option<Self> {
        active_flag().filter(|flag| flag.load(Relaxed))?;
        let mut call = Self {
            section: Section::enter()?,
        };
        call.lock();
        Some(call)
    }

    /// Runs `work` under the lock, and leaves `errno` as it was. The library's own calls of libc
    /// come here too, and are left to the kernel.
    #[inline(always)]
    pub fn run<T>(mut work: impl FnMut(&mut Self) -> Outcome<T>) -> Outcome<T> {
        // SAFETY: each thread has its own, for as long as it lives.
        let (errno, saved) = unsafe {
            let errno = libc::__errno_location();
            (errno, *errno)
        };
        loop {
            let outcome = work(&mut Self::enter().ok_or(Stop::Kernel)?);
            if !matches!(outcome, Err(Stop::Restart)) {
                // SAFETY: as above.
                unsafe { *errno = saved };
                return outcome;
            }
        }
    }

    #[inline(always)]
    pub(super) fn lock(&mut self) {
        PROCESS.0.acquire();
        self.section.hold_cancellation();
    }

    /// # Safety
    /// Only `section` is used until the next [`lock`](Self::lock), which must precede the drop.
    pub(super) unsafe fn unlock(&mut self) {
        PROCESS.0.release();
        self.section.allow_cancellation();
    }
}

/// The section ends afterwards, and runs the signal handlers.
impl Drop for Call {
    #[inline(always)]
    fn drop(&mut self) {
        self.sleepers.find_leader();
        PROCESS.0.release();
    }
}

impl Deref for Call {
    type Target = Process;

    #[inline(always)]
    fn deref(&self) -> &Process {
        // SAFETY: the call has the lock.
        unsafe { &*PROCESS.1.get() }
    }
}

impl DerefMut for Call {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Process {
        // SAFETY: the call has the lock.
        unsafe { &mut *PROCESS.1.get() }
    }
}
