//! Keeps the program's signal handlers from running inside the library.
//!
//! A handler may use a socket, fork or `siglongjmp`, none of which is safe under our lock. So the
//! kernel calls [`on_signal`] instead. Inside a [`Section`] that blocks the signal and sends it
//! again, and the handler runs when the section ends. This also tells a call that waits whether the
//! handler has `SA_RESTART`.

use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize, compiler_fence};

use libc::{SA_RESETHAND, SA_RESTART, SA_SIGINFO, SIG_BLOCK, SIG_UNBLOCK, sighandler_t, siginfo_t};

use crate::next::next;
use crate::outcome::{errno, set_errno};

const SIGNALS: usize = 65;
/// The thread causes these itself, so they cannot wait.
const SYNCHRONOUS: [c_int; 7] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGILL,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGABRT,
];
const CANCEL_DISABLE: c_int = 1;

static HANDLERS: [AtomicUsize; SIGNALS] = [const { AtomicUsize::new(0) }; SIGNALS];
static WANTS_INFO: [AtomicBool; SIGNALS] = [const { AtomicBool::new(false) }; SIGNALS];

/// Most programs never cancel a thread, and their calls need not guard against it.
static CANCELS_THREADS: AtomicBool = AtomicBool::new(false);

unsafe extern "C-unwind" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    safe fn pthread_testcancel();
}

/// Atomic only because a handler interrupts its own thread.
struct ThreadState {
    is_inside: AtomicBool,
    /// One bit for each signal that waits for the section's end.
    deferred: AtomicU64,
    /// Those of them that only the mask of a call such as `ppoll` let in.
    masked: AtomicU64,
    /// One of them has no `SA_RESTART`.
    interrupts: AtomicBool,
    /// The eventfd on which the thread sleeps, or -1.
    waker: AtomicI32,
}

thread_local! {
    static THREAD: ThreadState = const {
        ThreadState {
            is_inside: AtomicBool::new(false),
            deferred: AtomicU64::new(0),
            masked: AtomicU64::new(0),
            interrupts: AtomicBool::new(false),
            waker: AtomicI32::new(-1),
        }
    };
}

pub fn is_inside() -> bool {
    THREAD.with(|thread| thread.is_inside.load(Relaxed))
}

/// Ends the thread if it has been cancelled.
#[inline]
pub fn cancellation_point() {
    if CANCELS_THREADS.load(Relaxed) {
        pthread_testcancel();
    }
}

/// Call under the process's lock, so that no thread has it unguarded.
pub fn expect_cancellation() {
    CANCELS_THREADS.store(true, Relaxed);
}

#[cold]
fn set_cancel_state(state: c_int) -> c_int {
    let mut old = 0;
    // SAFETY: the pointer is to a local.
    unsafe { pthread_setcancelstate(state, &mut old) };
    old
}

/// While it lives, no handler runs on this thread.
pub struct Section {
    thread: *const ThreadState,
    cancel_state: Option<c_int>,
}

impl Section {
    /// `None` if the thread is in a section already: the library is calling libc.
    #[inline]
    pub fn enter() -> Option<Self> {
        let thread = THREAD.with(|thread| {
            let was_inside = thread.is_inside.load(Relaxed);
            thread.is_inside.store(true, Relaxed);
            (!was_inside).then_some(&raw const *thread)
        })?;
        compiler_fence(SeqCst);
        Some(Self {
            thread,
            cancel_state: None,
        })
    }

    /// Call after taking the lock: our own calls of libc must not end the thread.
    #[inline]
    pub fn hold_cancellation(&mut self) {
        if CANCELS_THREADS.load(Relaxed) {
            self.cancel_state = Some(set_cancel_state(CANCEL_DISABLE));
        }
    }

    #[inline]
    pub fn allow_cancellation(&mut self) {
        if let Some(state) = self.cancel_state {
            self.cancel_state = None;
            set_cancel_state(state);
        }
    }

    #[inline]
    fn thread(&self) -> &ThreadState {
        // SAFETY: a section stays on its thread, whose state has no destructor.
        unsafe { &*self.thread }
    }

    pub fn has_signal(&self) -> bool {
        self.thread().deferred.load(Relaxed) != 0
    }

    /// Whether every handler that waits to run has `SA_RESTART`.
    pub fn may_restart(&self) -> bool {
        !self.thread().interrupts.load(Relaxed)
    }

    /// Runs `wait`, during which a signal writes to `waker`.
    pub fn interruptibly<T>(&self, waker: c_int, wait: impl FnOnce() -> T) -> T {
        self.thread().waker.store(waker, Relaxed);
        compiler_fence(SeqCst);
        let result = wait();
        self.thread().waker.store(-1, Relaxed);
        result
    }
}

impl Drop for Section {
    #[inline(always)]
    fn drop(&mut self) {
        self.allow_cancellation();
        let thread = self.thread();
        thread.waker.store(-1, Relaxed);
        compiler_fence(SeqCst);
        thread.is_inside.store(false, Relaxed);
        compiler_fence(SeqCst);
        if thread.deferred.load(Relaxed) != 0 {
            run_deferred(thread);
        }
    }
}

#[cold]
fn run_deferred(thread: &ThreadState) {
    thread.interrupts.store(false, Relaxed);
    let masked = thread.masked.swap(0, Relaxed);
    change_mask(SIG_UNBLOCK, thread.deferred.swap(0, Relaxed));
    change_mask(SIG_BLOCK, masked);
}

fn change_mask(how: c_int, signals: u64) {
    let mut set = [0; size_of::<libc::sigset_t>() / 8];
    set[0] = signals;
    if signals != 0 {
        // SAFETY: a `sigset_t` is an array of words, with signal 1 in the lowest bit.
        unsafe { libc::pthread_sigmask(how, set.as_ptr().cast(), null_mut()) };
    }
}

unsafe extern "C-unwind" fn on_signal(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut c_void);
    // SAFETY: the kernel has passed the arguments. The handler is the program's, and one that takes
    // a single argument ignores the other registers.
    unsafe {
        if is_inside() {
            let saved = errno();
            THREAD.with(|thread| defer(thread, signal, info, &mut *context.cast()));
            return set_errno(saved);
        }
        let handler = HANDLERS[signal as usize].load(SeqCst);
        std::mem::transmute::<usize, Handler>(handler)(signal, info, context);
    }
}

fn defer(
    thread: &ThreadState,
    signal: c_int,
    info: *mut siginfo_t,
    context: &mut libc::ucontext_t,
) {
    let bit = 1 << (signal - 1);
    // With `SA_NODEFER` it would come again at once.
    change_mask(SIG_BLOCK, bit);
    let mut action = kernel_action(signal);
    if action.sa_flags & SA_RESTART == 0 {
        thread.interrupts.store(true, Relaxed);
    }
    let is_new = thread.deferred.fetch_or(bit, Relaxed) & bit == 0;
    // SAFETY: every pointer is valid, and each call may be made in a handler.
    unsafe {
        if action.sa_flags & SA_RESETHAND != 0 && action.sa_sigaction == libc::SIG_DFL {
            action.sa_sigaction = on_signal as *const () as usize;
            kernel_sigaction(signal, &action, null_mut());
        }
        if is_new && libc::sigismember(&context.uc_sigmask, signal) == 1 {
            thread.masked.fetch_or(bit, Relaxed);
        }
        libc::sigaddset(&mut context.uc_sigmask, signal);
        let (process, us) = (libc::getpid(), libc::gettid());
        libc::syscall(libc::SYS_rt_tgsigqueueinfo, process, us, signal, info);
        let waker = thread.waker.load(Relaxed);
        if waker >= 0 {
            libc::syscall(libc::SYS_write, waker, &1u64, 8usize);
        }
    }
}

unsafe fn kernel_sigaction(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: this is the function's signature, and the caller's pointers are valid.
    unsafe {
        next!(sigaction: fn(c_int, *const libc::sigaction, *mut libc::sigaction) -> c_int)(
            signal, new, old,
        )
    }
}

fn kernel_action(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeros are a valid action, which the call overwrites.
    unsafe {
        let mut action = std::mem::zeroed();
        kernel_sigaction(signal, null(), &mut action);
        action
    }
}

pub fn can_defer(signal: c_int) -> bool {
    (1..SIGNALS as c_int).contains(&signal) && !SYNCHRONOUS.contains(&signal)
}

/// As `sigaction`, for a signal that [can be deferred](can_defer).
///
/// # Safety
/// Each pointer is valid or null.
pub unsafe fn set_action(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    let (handler, wants_info) = (&HANDLERS[signal as usize], &WANTS_INFO[signal as usize]);
    let before = (handler.load(SeqCst), wants_info.load(SeqCst));
    let ours = on_signal as *const () as usize;
    // SAFETY: the caller's promise.
    unsafe {
        let mut new = new.as_ref().copied();
        if let Some(new) = &mut new
            && ![libc::SIG_DFL, libc::SIG_IGN, ours].contains(&new.sa_sigaction)
        {
            handler.store(new.sa_sigaction, SeqCst);
            wants_info.store(new.sa_flags & SA_SIGINFO != 0, SeqCst);
            (new.sa_sigaction, new.sa_flags) = (ours, new.sa_flags | SA_SIGINFO);
        }
        let result = kernel_sigaction(signal, new.as_ref().map_or(null(), |it| it), old);
        if let Some(old) = old
            .as_mut()
            .filter(|it| result == 0 && it.sa_sigaction == ours)
        {
            old.sa_sigaction = before.0;
            old.sa_flags &= if before.1 { !0 } else { !SA_SIGINFO };
        }
        result
    }
}

/// For `signal` and its kin, which do not call the exported `sigaction`.
pub fn set_handler(signal: c_int, install: impl FnOnce() -> sighandler_t) -> sighandler_t {
    let (before, old) = (HANDLERS[signal as usize].load(SeqCst), install());
    if old != libc::SIG_ERR {
        // SAFETY: the pointer is to a temporary.
        unsafe { set_action(signal, &kernel_action(signal), null_mut()) };
    }
    match old == on_signal as *const () as usize {
        true => before,
        false => old,
    }
}
