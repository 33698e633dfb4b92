//! A graceful stop on SIGTERM and SIGINT.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use libc::{SIGINT, SIGTERM, c_int};
use signal_hook::iterator::{Handle, Signals};

use crate::shared::lock;

const SIGNALS: [c_int; 2] = [SIGINT, SIGTERM];

/// A handler cannot be removed. So that the process can still be ended after its stacks have, one
/// more acts as the default did while no stack catches the signals.
struct Fallback {
    catchers: usize,
    is_on: Arc<AtomicBool>,
}

static FALLBACK: Mutex<Option<Fallback>> = Mutex::new(None);

impl Fallback {
    fn install() -> io::Result<Self> {
        let is_on = Arc::new(AtomicBool::new(true));
        for signal in SIGNALS.into_iter().filter(|signal| is_fatal(*signal)) {
            signal_hook::flag::register_conditional_default(signal, Arc::clone(&is_on))?;
        }
        Ok(Self { catchers: 0, is_on })
    }

    fn count(&mut self, change: isize) {
        self.catchers = self.catchers.saturating_add_signed(change);
        self.is_on.store(self.catchers == 0, Ordering::SeqCst);
    }
}

/// Whether the application neither handles nor ignores `signal`.
fn is_fatal(signal: c_int) -> bool {
    // SAFETY: all zeros are a valid `sigaction`. With no new action, the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_DFL
    }
}

pub struct StopSignals {
    signals: Mutex<Signals>,
    handle: Handle,
    grace: Duration,
}

impl StopSignals {
    /// From now on, signals wait for [`obey`](Self::obey).
    pub fn catch(grace: Duration) -> io::Result<Self> {
        let mut fallback = lock(&FALLBACK);
        let fallback = match &mut *fallback {
            Some(fallback) => fallback,
            none => none.insert(Fallback::install()?),
        };
        let signals = Signals::new(SIGNALS)?;
        fallback.count(1);
        Ok(Self {
            handle: signals.handle(),
            signals: Mutex::new(signals),
            grace,
        })
    }

    /// Returns after [`close`](Self::close), or a second signal, which allows no grace.
    pub fn obey(&self, shut_down: impl Fn(Duration)) {
        let mut signals = lock(&self.signals);
        for (grace, signal) in [self.grace, Duration::ZERO]
            .into_iter()
            .zip(signals.forever())
        {
            shut_down(grace);
            tracing::info!(signal, grace_seconds = grace.as_secs_f64(), "stopping");
        }
    }

    pub fn close(&self) {
        self.handle.close();
    }
}

impl Drop for StopSignals {
    fn drop(&mut self) {
        if let Some(fallback) = &mut *lock(&FALLBACK) {
            fallback.count(-1);
        }
    }
}
