//! Entering and leaving the library.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Process;
use crate::outcome::{Outcome, Stop, errno, set_errno};
use crate::signals::Section;

static PROCESS: Mutex<Process> = Mutex::new(Process::new());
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
    process: Option<MutexGuard<'static, Process>>,
    /// After the lock, since its end runs signal handlers.
    pub(super) section: Section,
}

impl Call {
    #[inline]
    pub(super) fn enter() -> Option<Self> {
        active_flag().filter(|flag| flag.load(Relaxed))?;
        let mut call = Self {
            section: Section::enter()?,
            process: None,
        };
        call.lock();
        Some(call)
    }

    /// Runs `work` under the lock, and leaves `errno` as it was. The library's own calls of libc
    /// come here too, and are left to the kernel.
    #[inline]
    pub fn run<T>(mut work: impl FnMut(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let saved = errno();
        loop {
            let outcome = work(&mut Self::enter().ok_or(Stop::Kernel)?);
            if !matches!(outcome, Err(Stop::Restart)) {
                set_errno(saved);
                return outcome;
            }
        }
    }

    #[inline]
    pub(super) fn lock(&mut self) {
        self.process = Some(PROCESS.lock().unwrap_or_else(PoisonError::into_inner));
    }

    pub(super) fn unlock(&mut self) {
        self.process = None;
    }
}

impl Drop for Call {
    #[inline]
    fn drop(&mut self) {
        self.sleepers.find_leader();
    }
}

impl Deref for Call {
    type Target = Process;

    #[inline]
    fn deref(&self) -> &Process {
        self.process.as_ref().expect("the call is awake")
    }
}

impl DerefMut for Call {
    #[inline]
    fn deref_mut(&mut self) -> &mut Process {
        self.process.as_mut().expect("the call is awake")
    }
}
