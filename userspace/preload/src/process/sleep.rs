//! Waiting for the daemon, for other threads and for kernel descriptors at once.
//!
//! Each sleeping thread has an eventfd. One of them, the leader, also waits for the client's
//! doorbell, and wakes the others that its events concern.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use libc::{nfds_t, pollfd, sigset_t, timespec};
use shunt_ipc::client::Change;

use super::call::Call;
use crate::next::next;
use crate::outcome::{Outcome, Stop, check, fail};
use crate::table::{self, Id};

/// How often a thread looks again, if the process has too many open files to give it an eventfd.
const WITHOUT_WAKER: Duration = Duration::from_millis(5);

/// It reads the clock only if the call has to wait.
pub struct Timeout {
    limit: Option<Duration>,
    start: Option<Instant>,
}

impl Timeout {
    pub fn new(limit: Option<Duration>) -> Self {
        Self { limit, start: None }
    }

    /// `None` for ever.
    pub fn left(&mut self) -> Option<Duration> {
        let limit = self.limit?;
        Some(match self.start {
            Some(start) => limit.saturating_sub(start.elapsed()),
            None => {
                self.start = (!limit.is_zero()).then(Instant::now);
                limit
            }
        })
    }

    pub fn has_passed(&self) -> bool {
        let waited = || self.start.map_or(Duration::ZERO, |start| start.elapsed());
        self.limit.is_some_and(|limit| waited() >= limit)
    }
}

#[derive(Default)]
struct Sleeper {
    waker: Option<OwnedFd>,
    watched: Vec<Id>,
    is_woken: bool,
    /// A socket that it watches is no longer ours, so the call ends in this way.
    loss: Option<Stop>,
}

pub struct Sleepers {
    all: Vec<Sleeper>,
    idle: Vec<usize>,
    asleep: Vec<usize>,
    leader: Option<usize>,
    /// The process has a client, so some thread must wait for its doorbell.
    pub has_doorbell: bool,
    /// Counts the dispatches that made no system call.
    pub quiet_dispatches: u8,
}

impl Sleepers {
    pub const fn new() -> Self {
        Self {
            all: Vec::new(),
            idle: Vec::new(),
            asleep: Vec::new(),
            leader: None,
            has_doorbell: false,
            quiet_dispatches: 0,
        }
    }

    pub fn has_leader(&self) -> bool {
        self.leader.is_some()
    }

    #[inline(never)]
    pub fn wake(&mut self, index: usize) {
        let sleeper = &mut self.all[index];
        if !std::mem::replace(&mut sleeper.is_woken, true)
            && let Some(waker) = &sleeper.waker
        {
            // SAFETY: the descriptor is an eventfd of ours.
            unsafe { libc::eventfd_write(waker.as_raw_fd(), 1) };
        }
    }

    pub fn wake_for_loss(&mut self, index: usize, loss: Stop) {
        self.all[index].loss = Some(loss);
        self.wake(index);
    }

    pub fn wake_leader(&mut self) {
        self.leader.inspect(|leader| self.wake(*leader));
    }

    /// A thread that wakes either sleeps again as the leader, or comes here when its call ends.
    #[inline]
    pub fn find_leader(&mut self) {
        if let (Some(&last), None, true) = (self.asleep.last(), self.leader, self.has_doorbell) {
            self.wake(last);
        }
    }

    /// For the child of a fork, which has none of the threads. Returns the sockets that they watched.
    pub fn forget_all(&mut self) -> Vec<Id> {
        (self.leader, self.idle, self.asleep) = (None, Vec::new(), Vec::new());
        Vec::from_iter(self.all.drain(..).flat_map(|sleeper| sleeper.watched))
    }

    fn take(&mut self) -> usize {
        let index = self.idle.pop().unwrap_or_else(|| {
            self.all.push(Sleeper::default());
            self.all.len() - 1
        });
        let sleeper = &mut self.all[index];
        (sleeper.is_woken, sleeper.loss) = (false, None);
        if sleeper.waker.is_none() {
            // SAFETY: the descriptor is new, so it has no other owner.
            sleeper.waker = unsafe {
                let fd = check(libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK));
                (fd.ok()).map(|fd| table::make_private(OwnedFd::from_raw_fd(fd)))
            };
        }
        self.asleep.push(index);
        index
    }
}

/// Takes the lock again when the sleep ends, even if the thread is cancelled.
struct Asleep<'a>(&'a mut Call, usize);

impl Drop for Asleep<'_> {
    fn drop(&mut self) {
        self.0.lock();
        let (process, index) = (&mut **self.0, self.1);
        let sleepers = &mut process.sleepers;
        for id in sleepers.all[index].watched.drain(..) {
            if let Some(socket) = process.sockets.get(id) {
                socket.waiters.retain(|(waiter, _)| *waiter != index);
            }
        }
        sleepers.leader.take_if(|leader| *leader == index);
        sleepers.asleep.retain(|other| *other != index);
        sleepers.idle.push(index);
    }
}

pub const fn poll_entry(fd: c_int, events: i16) -> pollfd {
    pollfd {
        fd,
        events,
        revents: 0,
    }
}

/// Ends each list that is given to [`Call::sleep`], which fills it in.
pub const SPARE: pollfd = poll_entry(-1, libc::POLLIN);

impl Call {
    /// Sleeps until something may have changed. `kernel` ends with two [`SPARE`]s.
    ///
    /// # Errors
    /// `EINTR` after a signal. If a watched socket has been closed, `EBADF`, and if it has moved to
    /// the kernel, [`Stop::Kernel`].
    pub(super) fn sleep(
        &mut self,
        watched: &[(Id, Change)],
        kernel: &mut [pollfd],
        mut limit: Option<Duration>,
        mask: Option<&sigset_t>,
    ) -> Outcome<()> {
        let index = self.sleepers.take();
        for &(id, change) in watched {
            self.sockets[id].waiters.push((index, change));
            self.sleepers.all[index].watched.push(id);
        }
        let waker = (self.sleepers.all[index].waker.as_ref()).map_or(-1, AsRawFd::as_raw_fd);
        if waker < 0 {
            limit = Some(limit.map_or(WITHOUT_WAKER, |limit| limit.min(WITHOUT_WAKER)));
        }
        let client = (self.attachment.client).filter(|_| !self.sleepers.has_leader());
        if let Some(client) = client {
            (self.sleepers.leader, self.sleepers.has_doorbell) = (Some(index), true);
            if limit != Some(Duration::ZERO) && !client.arm() {
                limit = Some(Duration::ZERO);
            }
        }
        let ours = kernel.len() - 2;
        kernel[ours].fd = waker;
        kernel[ours + 1].fd = client.map_or(-1, |client| client.doorbell().as_raw_fd());

        // SAFETY: `asleep` takes the lock again, and until then we use only the section.
        unsafe { self.unlock() };
        let asleep = Asleep(self, index);
        let section = &asleep.0.section;
        let outcome = section.interruptibly(waker, || {
            let limit = section.has_signal().then_some(Duration::ZERO).or(limit);
            kernel_poll(kernel, limit, mask)
        });
        drop(asleep);

        if kernel[ours].revents != 0 {
            // SAFETY: the descriptor is an eventfd of ours, and the pointer is to a temporary.
            unsafe { libc::eventfd_read(waker, &mut 0) };
        }
        let loss = self.sleepers.all[index].loss;
        if client.is_some() {
            self.dispatch(kernel[ours + 1].revents != 0);
        }
        match loss {
            Some(loss) => Err(loss),
            None if self.section.has_signal() => fail(libc::EINTR),
            None => outcome.map(drop),
        }
    }

    /// Sleeps as a blocking call on a socket does. `kernel` is a descriptor to wait for too, or -1.
    /// Ends with `EAGAIN` if the time has passed.
    pub(super) fn block(
        &mut self,
        watched: (Id, Change),
        kernel: c_int,
        timeout: &mut Timeout,
    ) -> Outcome<()> {
        if timeout.has_passed() {
            return fail(libc::EAGAIN);
        }
        let (entry, limit) = (poll_entry(kernel, libc::POLLIN), timeout.left());
        match self.sleep(&[watched], &mut [entry, SPARE, SPARE], limit, None) {
            Err(Stop::Failed(libc::EINTR)) if limit.is_none() && self.section.may_restart() => {
                Err(Stop::Restart)
            }
            outcome => outcome,
        }
    }

    /// Sleeps until the worker does something that it is sure to do soon. Signals have to wait.
    pub(super) fn await_worker(&mut self, id: Id) -> Outcome<()> {
        match self.sleep(&[(id, Change::BOTH)], &mut [SPARE; 2], None, None) {
            Err(Stop::Failed(libc::EINTR)) => {
                // The next sleep will not wait, and the worker may need this CPU.
                std::thread::yield_now();
                Ok(())
            }
            outcome => outcome,
        }
    }
}

pub fn kernel_poll(
    entries: &mut [pollfd],
    limit: Option<Duration>,
    mask: Option<&sigset_t>,
) -> Outcome<c_int> {
    let limit = limit.map(|limit| timespec {
        tv_sec: limit.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: limit.subsec_nanos().into(),
    });
    // SAFETY: this is the function's signature, and the list has the length that we state.
    check(unsafe {
        next!(ppoll: fn(*mut pollfd, nfds_t, Option<&timespec>, Option<&sigset_t>) -> c_int)(
            entries.as_mut_ptr(),
            entries.len() as nfds_t,
            limit.as_ref(),
            mask,
        )
    })
}
