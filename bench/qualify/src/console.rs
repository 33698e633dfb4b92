//! What passes between the command and its user during a run: progress, and signals.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

/// How soon a wait notices a signal or a deadline.
pub const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Progress beyond this many unprinted lines is dropped.
const MAX_LINES: usize = 1024;

pub struct Console {
    interrupted: Arc<AtomicBool>,
    /// A terminal that a mode has cut off can block, and that must not stop the timer.
    printer: Option<(mpsc::SyncSender<String>, JoinHandle<()>)>,
}

impl Console {
    pub fn start() -> io::Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        let (sender, lines) = mpsc::sync_channel(MAX_LINES);
        let printer = thread::spawn(move || {
            for line in lines {
                let _ = writeln!(io::stderr(), "{line}");
            }
        });
        Ok(Self {
            interrupted,
            printer: Some((sender, printer)),
        })
    }

    pub fn progress(&self, line: impl Into<String>) {
        if let Some((sender, _)) = &self.printer {
            let _ = sender.try_send(line.into());
        }
    }

    pub fn check_signals(&self) -> io::Result<()> {
        // Not `Interrupted`, which loops take as a reason to try again.
        match self.interrupted.load(Ordering::Relaxed) {
            true => Err(io::Error::other("interrupted by a signal")),
            false => Ok(()),
        }
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        if let Some((sender, printer)) = self.printer.take() {
            drop(sender);
            let _ = printer.join();
        }
    }
}

/// Whether a call on a socket with a timeout only has to be made again.
pub fn would_block(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}
